"""`stiffness_matrix`. The table was computed in 2,000-digit arithmetic, with EI = L = 1."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbeam as jb

TABLE = np.loadtxt(Path(__file__).with_name("stiffness_table.csv"), delimiter=",", skiprows=1)


def full(k11, k12, k13, k14, k22, k24):
    return np.array([[k11, k12, k13, k14], [k12, k22, -k14, k24], [k13, -k14, k11, -k12], [k14, k24, -k12, k22]])


def closed_form(n, kappa):
    """With EI = L = 1, from the even and the odd solutions about the middle. Complex roots make it all six cases."""
    if kappa == 0 and n == 0:
        return full(12, 6, -12, 6, 4, 2)
    if kappa == 0:
        a = np.sqrt(n + 0j)
        even, odd = (0, 0, a / np.tanh(a / 2)), a**2 * np.tanh(a / 2) / (a - 2 * np.tanh(a / 2))
        odd = (4 * odd + 2 * n, 2 * odd, odd)
    else:
        a, b = np.sqrt((n + np.array([1, -1]) * np.sqrt(n**2 - 4 * kappa + 0j)) / 2)

        def half(p, q):
            """Force and couple at the start, where the two solutions have the slopes −p and −q over their values."""
            return np.array([p * q * (a**2 - b**2), a**2 * q - b**2 * p, a**2 - b**2]) / (p - q)

        even, odd = half(a * np.tanh(a / 2), b * np.tanh(b / 2)), half(a / np.tanh(a / 2), b / np.tanh(b / 2))
    (vv, vt, tt), (dvv, dvt, dtt) = np.add(odd, even) / 2, np.subtract(odd, even) / 2
    return full(vv, vt, -dvv, dvt, tt, dtt)


def test_every_row_of_the_table():
    n, kappa = TABLE[:, :2].T
    expected = np.moveaxis(full(*TABLE[:, 2:].T), 2, 0)
    errors = abs(jb.stiffness_matrix(1, 1, n, kappa) - expected).max(axis=(1, 2)) / abs(expected).max(axis=(1, 2))
    assert errors.max() < 1e-8
    assert errors[(abs(n) <= 400) & (kappa <= 1000)].max() < 1e-12


@pytest.mark.parametrize("n", [-25.0, 0.0, 25.0])
@pytest.mark.parametrize("kappa", [0.0, 60.0, 900.0, -200.0])
def test_the_papers_six_cases_and_those_between(n, kappa):
    EI, length = 3e4, 12.0
    scale = np.array([1 / length, 1] * 2)
    found = jb.stiffness_matrix(EI, length, axial=n * EI / length**2, foundation=kappa * EI / length**4)
    np.testing.assert_allclose(found, EI / length * np.outer(scale, scale) * closed_form(n, kappa).real, rtol=1e-11)


def test_compression_is_tension_with_an_imaginary_root():
    a, (s, sc) = 3.0, jb.stiffness_matrix(1, 1, -9.0)[1, 1::2]
    assert s == pytest.approx(a * (np.sin(a) - a * np.cos(a)) / (2 - 2 * np.cos(a) - a * np.sin(a)), rel=1e-13)
    assert sc == pytest.approx(a * (a - np.sin(a)) / (2 - 2 * np.cos(a) - a * np.sin(a)), rel=1e-13)
    a, s = 3j, jb.stiffness_matrix(1, 1, 9.0)[1, 1]
    assert s == pytest.approx((a * (np.sin(a) - a * np.cos(a)) / (2 - 2 * np.cos(a) - a * np.sin(a))).real, rel=1e-13)


def test_the_limits_of_no_force_and_no_foundation_are_the_cubic_elements_matrices():
    slopes = jax.jacrev(jb.stiffness_matrix, (2, 3))(1.0, 1.0, 0.0, 0.0)
    np.testing.assert_allclose(slopes[0], full(36, 3, -36, 3, 4, -1) / 30, rtol=1e-12)
    np.testing.assert_allclose(slopes[1], full(156, 22, 54, -13, 4, -3) / 420, rtol=1e-12)


@pytest.mark.parametrize("point", [(0.0, 0.0), (0.0, 100.0), (20.0, 0.0), (20.0, 100.0), (-20.0, 100.0)])
def test_values_and_derivatives_on_the_borders_between_cases(point):
    # Cauchy's integral round the point needs the closed form only where it does not cancel.
    direction, circle = np.array([1.0, 7.0]), 3 * np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    values = np.array([closed_form(*(point + z * direction)) for z in circle])
    terms = [np.tensordot(circle**-power, values, 1).real / 32 for power in range(3)]

    def along(t):
        return jb.stiffness_matrix(1, 1, *(np.array(point) + t * direction))

    np.testing.assert_allclose([along(0.0), jax.jacrev(along)(0.0), jax.hessian(along)(0.0) / 2], terms, atol=1e-10)


def test_bad_input():
    with pytest.raises(jb.ModelError, match="length must be positive"):
        jb.stiffness_matrix(1, [1, 0])
    found = jax.vmap(lambda EI: jb.stiffness_matrix(EI, 1)[0, 0])(np.array([-1.0, 1.0]))
    np.testing.assert_allclose(found, [np.nan, 12])

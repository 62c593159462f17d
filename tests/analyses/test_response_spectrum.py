"""Effective masses and response spectra, against masts with point masses, whose flexibility has a closed form."""

import jax
import numpy as np
import pytest

import jaxbeam as jb

HEIGHTS, MASSES = np.array([1.0, 2.0, 3.0]), np.array([3.0, 2.0, 0.02])
SPECTRUM = np.array([[0, 1.0], [0.5, 2.5], [2, 2.5], [10, 0.5]])
LOW, HIGH = np.minimum.outer(HEIGHTS, HEIGHTS), np.maximum.outer(HEIGHTS, HEIGHTS)
FLEXIBILITY = LOW**2 * (3 * HIGH - LOW) / 6


def mast(section, dimension=2, roll=0.0, masses=MASSES):
    nodes = {str(i): (0.0, height, 0.0)[:dimension] for i, height in enumerate([0, *HEIGHTS])}
    members = {
        str(i): jb.Member(str(i), str(i + 1), section, **{"roll": roll} if dimension == 3 else {}) for i in range(3)
    }
    return jb.Model(nodes, members, {"0": "fixed"}, masses={str(i + 1): mass for i, mass in enumerate(masses)})


PLANE = mast(jb.Section(1.0, 1e6, 40.0))


def modes_of(rigidity):
    """The frequencies, and the mass-normalised modes as columns."""
    values, vectors = np.linalg.eigh(np.sqrt(np.outer(MASSES, MASSES)) * FLEXIBILITY / rigidity)
    return values[::-1] ** -0.5, vectors[:, ::-1] / np.sqrt(MASSES)[:, None]


def by_mode(rigidity):
    """The frequencies; and each mode's top displacement, base shear, and moment halfway up the second member."""
    omega, shapes = modes_of(rigidity)
    peaks = shapes * (MASSES @ shapes) * np.interp(2 * np.pi / omega, *SPECTRUM.T)
    return omega, np.array([peaks[-1] / omega**2, MASSES @ peaks, MASSES * np.maximum(HEIGHTS - 1.5, 0) @ peaks])


def combined(omega, values, ratio):
    r = omega / omega[:, None]
    correlation = 8 * ratio**2 * (1 + r) * r**1.5 / ((1 - r**2) ** 2 + 4 * ratio**2 * r * (1 + r) ** 2)
    return np.sqrt(np.einsum("vi,ij,vj->v", values, correlation, values))


def test_periods_effective_masses_and_mass_normalised_modes():
    result, (omega, shapes) = jb.vibration(PLANE, modes=3), modes_of(40.0)
    np.testing.assert_allclose([result.period, 1 / result.frequency], [2 * np.pi / omega] * 2, rtol=1e-9)
    np.testing.assert_allclose(result.effective_mass.ux, (MASSES @ shapes) ** 2, rtol=1e-8)
    assert result.total_mass == pytest.approx(MASSES.sum())
    tops = [mode.displacement("3").ux for mode in result.mass_normalised_modes]
    np.testing.assert_allclose(np.abs(tops), abs(shapes[-1]), rtol=1e-8)


@pytest.mark.slow
def test_effective_masses_of_a_uniform_cantilever_in_space():
    section = jb.Section(1.0, 1e6, 1.0, G=1.0, J=1e3, Iy=2.0, density=1e-6)
    model = jb.Model({"A": (0, 0, 0), "B": (1, 0, 0)}, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"})
    roots = np.array([1.875104068712, 4.694091132974])
    shares = (2 / roots * (np.sinh(roots) - np.sin(roots)) / (np.cosh(roots) + np.cos(roots))) ** 2
    for about in ("undeformed", "deflected"):
        masses = jb.vibration(model, modes=4, about=about).effective_mass
        np.testing.assert_allclose([masses.uy[::2], masses.uz[1::2]], [shares, shares], rtol=1e-5)


@pytest.mark.parametrize(("rule", "ratio"), [("cqc", 0.2), ("srss", 1e-9)])
def test_each_value_is_combined_mode_by_mode(rule, ratio):
    result = jb.response_spectrum(PLANE, spectrum=SPECTRUM, modes=3, damping={"ratio": 0.2}, rule=rule)
    found = result.displacement("3").ux, result.base_shear, result.along("1", 0.5).M
    np.testing.assert_allclose(found, combined(*by_mode(40.0), ratio), rtol=1e-8)
    assert result.reaction("0").fx == pytest.approx(result.base_shear) and result.mass_share == pytest.approx(1)


def test_it_takes_enough_modes_or_warns():
    shares = np.cumsum((MASSES @ modes_of(40.0)[1]) ** 2) / MASSES.sum()
    result = jb.response_spectrum(PLANE, spectrum=SPECTRUM)
    assert shares[0] < 0.9 < shares[1] and result.mode_count == 2 and result.mass_share == pytest.approx(shares[1])
    with pytest.warns(jb.ModelWarning, match=f"{shares[0]:.1%} of the mass"):
        jb.response_spectrum(PLANE, spectrum=SPECTRUM, modes=1)


def test_the_derivative_of_a_square_tower_whose_frequencies_it_splits():
    def shear(inertia):
        section = jb.Section(1.0, 1e6, inertia, G=1.0, J=1.0, Iy=40.0)
        return jb.response_spectrum(mast(section, 3, roll=0.4), spectrum=SPECTRUM, modes=6).base_shear

    def expected(inertia):
        (omega, values), (other_omega, others) = by_mode(inertia), by_mode(40.0)
        shears = np.r_[values[1] * np.cos(0.4) ** 2, others[1] * np.sin(0.4) ** 2]
        return combined(np.r_[omega, other_omega], shears[None], 0.05)[0]

    value, slope = jax.value_and_grad(shear)(40.0)
    assert value == pytest.approx(expected(40.0), rel=1e-8)
    assert slope == pytest.approx((expected(40.001) - expected(39.999)) / 0.002, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "needs a spectrum"),
        ({"spectrum": [[0, 1], [1, 1]]}, f"does not cover the period {2 * np.pi / modes_of(40.0)[0][0]:.6g}"),
        ({"spectrum": [[1, 1], [9, 1]]}, f"does not cover the period {2 * np.pi / modes_of(40.0)[0][1]:.6g}"),
        ({"spectrum": [[9, 1], [0, 1]]}, "periods must ascend"),
        ({"spectrum": [[0, 1], [9, -1]]}, "negative"),
        ({"spectrum": [1, 2]}, r"rows \[period, acceleration\]"),
        ({"spectrum": SPECTRUM, "direction": "rz"}, "rz"),
        ({"spectrum": SPECTRUM, "rule": "abs"}, "abs"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.response_spectrum(PLANE, **options)

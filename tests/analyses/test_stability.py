"""Columns under follower loads. They share one layout, in which stiff springs stand for the tip's supports."""

import json

import jax
import numpy as np
import pytest

import jaxbeam as jb
from jaxbeam.report.text import format_result

BECK, RIGID = 20.050953619, 1e13


def column(
    tip=0.0, share=1.0, line=(0.0, 0.0), held=0.0, mass=0.0, bed=0.0, springs=(RIGID, 0.0, 0.0), EI=1.0, rho=1.0, A=1e8
):
    section = jb.Section(E=1.0, A=A, I=EI, density=rho / A)
    return jb.Model(
        nodes={"A": (0.0, 0.0), "B": (1.0, 0.0)},
        members={"AB": jb.Member("A", "B", section, foundation=bed)},
        supports={
            "A": jb.Support("pinned", springs={"rz": springs[0]}),
            "B": jb.Support(springs={"uy": springs[1], "rz": springs[2]}),
        },
        loads=[
            jb.NodalLoad("B", fx=-tip, follower=share),
            jb.LineLoad("AB", qx=(-line[0], -line[1]), follower=1.0),
            jb.NodalLoad("B", fx=-held, follower=1.0, constant=True),
        ],
        masses={"B": mass},
    )


# From Ritz series of 20 polynomials, but for the closed forms.
@pytest.mark.parametrize(
    ("options", "kind", "factor", "omega"),
    [
        ({"tip": 1.0}, "flutter", BECK, 11.015557641),
        ({"tip": 1e6}, "flutter", BECK / 1e6, 11.015557641),
        ({"tip": 1e-6}, "flutter", BECK * 1e6, 11.015557641),
        ({"tip": 1.0, "held": -30.0}, "flutter", BECK + 30, 11.015557641),
        ({"tip": 1.0, "bed": 100.0}, "flutter", BECK, 14.87758415),
        ({"tip": 1.0, "mass": 1.0}, "flutter", 16.212128942, 6.2745040778),
        ({"tip": 1.0, "share": 0.51}, "flutter", 16.054895724, 7.2111818463),
        ({"tip": 1.0, "share": 0.49999}, "divergence", np.arccos(-0.49999 / 0.50001) ** 2, 0.0),
        ({"line": (1.0, 0.0)}, "flutter", 150.6415954, 11.485713611),
        ({"line": (1.0, 1.0)}, "flutter", 40.053736515, 11.030216995),
        ({"line": (1.0, 1.0), "springs": (RIGID, RIGID, 0.0)}, "divergence", 57.007726144, 0.0),
        ({"line": (1.0, 1.0), "springs": (0.0, RIGID, 0.0)}, "divergence", 18.956265591, 0.0),
        ({"line": (1.0, 1.0), "springs": (RIGID, RIGID, RIGID)}, "divergence", 80.255762056, 0.0),
    ],
)
def test_classical_columns(options, kind, factor, omega):
    result = jb.stability(column(**options))
    assert (result.kind, result.factor, result.omega) == (
        kind,
        pytest.approx(factor, rel=1e-7),
        pytest.approx(omega, rel=1e-6),
    )


@pytest.mark.parametrize(
    ("share", "damping", "factor", "omega"),
    [
        (1.0, None, BECK, 11.015557641),
        (0.51, None, 16.054895724, 7.2111818463),
        (0.3, None, np.arccos(-0.3 / 0.7) ** 2, 0.0),
        (1.0, {"stiffness": 1e-3}, 10.939121997, 5.3986247836),
    ],
)
def test_axial_modes_among_the_lowest_cost_no_accuracy(share, damping, factor, omega):
    """They crowd shapes of bending out of the reduced basis, and a Newton step on the whole model makes up for it."""
    result = jb.stability(column(1.0, share, A=1e3), damping=damping)
    assert (result.factor, result.omega) == pytest.approx((factor, omega), rel=1e-9)


@pytest.mark.parametrize("spring", [0.0, 20.0, 2e3, 2e4])
def test_the_frequency_of_a_mass_on_a_massless_column_rises_through_infinity(spring):
    """That is at tan k = k, whatever the spring. A stiff one brings it back through zero soon after."""
    result = jb.stability(column(1.0, mass=1.0, rho=0.0, springs=(RIGID, spring, 0.0)))
    assert (result.kind, result.factor) == ("flutter", pytest.approx(4.493409457909**2, rel=1e-6))
    assert result.omega > 100 * np.sqrt(3 + spring)


def test_slight_internal_damping_lowers_the_load():
    result = jb.stability(column(1.0), damping={"stiffness": 1e-3})
    assert (result.factor, result.omega) == pytest.approx((10.939121997, 5.3986247836), rel=1e-7)
    assert jb.stability(column(1.0), damping={"mass": 1e-5}).factor == pytest.approx(BECK, rel=1e-7)


@pytest.mark.parametrize("about", ["undeformed", pytest.param("deflected", marks=pytest.mark.slow)])
def test_a_narrow_window_is_not_stepped_over(about):
    """With this spring at the tip, two modes part again within 1% of the load at which they meet."""

    def frequencies(force, share=0.01, spring=28.0):
        """How many the exact equation has below 25."""
        a, b = np.sqrt(np.hypot(force / 2, np.linspace(0.01, 25, 200001)) + np.array([[-0.5], [0.5]]) * force)
        first = [np.cosh(a) - np.cos(b), a * np.sinh(a) + b * np.sin(b), a**2 * np.cosh(a) + b**2 * np.cos(b)]
        first += [a**3 * np.sinh(a) - b**3 * np.sin(b)]
        second = [np.sinh(a) / a - np.sin(b) / b, *first[:3]]
        shear = [own[3] + (1 - share) * force * own[1] - spring * own[0] for own in (first, second)]
        return np.count_nonzero(np.diff(np.sign(first[2] * shear[1] - second[2] * shear[0])))

    result = jb.stability(column(1.0, share=0.01, springs=(RIGID, 28.0, 0.0)), about=about)
    assert result.kind == "flutter"
    assert [frequencies(share * float(result.factor)) for share in (0.5, 0.99999, 1.00001, 1.01)] == [2, 2, 0, 2]


def test_what_is_stable_and_what_cannot_start():
    assert jb.stability(column(-1.0)).kind == "stable"
    limited = jb.stability(column(1.0), max_factor=20.0)
    assert (limited.kind, limited.factor, limited.searched) == ("stable", np.inf, pytest.approx(20.0))
    assert json.loads(json.dumps(limited.to_dict(), allow_nan=False))["factor"] is None
    with pytest.raises(jb.AnalysisError, match="constant loads alone"):
        jb.stability(column(1.0, held=21.0))


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (column(1.0, rho=0.0), {}, 'load 1 on node "B" is a follower load, .* no mass'),
        (column(1.0), {"damping": {"stifness": 1.0}}, 'Did you mean "stiffness"'),
        (column(1.0), {"damping": {"mass": -1.0}}, "not negative"),
        (column(1.0), {"damping": 0.01}, "must be a dictionary"),
        (column(1.0), {"max_factor": "10"}, "max_factor must be"),
        (column(1.0), {"modes": 0}, "modes must be"),
    ],
)
def test_bad_input(model, options, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.stability(model, **options)


def test_mode_table_and_plot():
    result = jb.stability(column(1.0, share=0.25))
    k = np.arccos(-1 / 3)
    middle, tip = (1 - np.cos(k * x) - (k * x - np.sin(k * x)) / np.tan(k) for x in (0.5, 1.0))
    assert result.mode.along("AB", 0.5).uy == pytest.approx(middle / tip, rel=1e-8)
    assert f"Divergence at load factor {k**2:.7g}\n" in format_result(result)
    assert result.plot().axes[0].lines[-1].get_xdata() == pytest.approx(k**2)


@pytest.mark.slow
def test_a_batch_with_derivatives_at_flutter_and_at_divergence():
    def critical(share, EI):
        result = jb.stability(column(1.0, share, EI=EI))
        return result.factor, (result.status, result.kind_index)

    batch = jax.jit(jax.vmap(jax.value_and_grad(critical, (0, 1), has_aux=True)))
    (factors, (status, kinds)), (by_share, by_EI) = batch(np.array([0.25, 1.0, 1.0]), np.array([1.0, 1.0, -1.0]))
    assert (status.tolist(), kinds.tolist()) == ([0, 0, jb.Status.INVALID_MODEL], [1, 2, 3])
    differences = (jb.stability(column(1.0, 1.0001)).factor - jb.stability(column(1.0, 0.9999)).factor) / 2e-4
    exact = jax.grad(lambda share: jax.numpy.arccos(share / (share - 1)) ** 2)(0.25)
    np.testing.assert_allclose(by_share, [exact, differences, np.nan], rtol=1e-6)
    np.testing.assert_allclose(by_EI, factors, rtol=1e-7)


def test_a_pressure_is_conservative_if_its_ends_are_held():
    def arch(end):
        members = {"AB": jb.Member("A", "B", jb.Section(1.0, 1e9, 1.0), arc=-2.0)}
        pressure = jb.LineLoad("AB", qy=-1.0, local=True, follower=1.0)
        return jb.Model({"A": (-np.sin(1), 0.0), "B": (np.sin(1), 0.0)}, members, end, [pressure])

    assert jb.buckling(arch({"A": "pinned", "B": "pinned"})).factors[0] == pytest.approx(np.pi**2 - 1, rel=1e-7)
    for analysis in (jb.buckling, jb.vibration):
        with pytest.raises(jb.ModelError, match="Use stability"):
            analysis(arch({"A": "fixed"}))


@pytest.mark.slow
def test_the_roots_have_derivatives():
    # A pinned column has ω² = (π⁴ EI − π² P) / m, and with damping p² + (a π⁴ EI / m + b) p + ω² = 0.
    def root(x):
        EI, mass, thrust, a = x
        members = {"AB": jb.Member("A", "B", jb.Section(E=1, A=1e6, I=EI, density=mass / 1e6))}
        loads = [jb.NodalLoad("B", fx=-1, follower=0 * a)]
        model = jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "pinned", "B": "roller"}, loads)
        p = jb.stability(model, max_factor=0, damping={"stiffness": a, "mass": 0.3}).roots(thrust)[0, 0]
        return p.real + abs(p.imag)

    def exact(x):
        EI, mass, thrust, a = x
        decay = (a * np.pi**4 * EI / mass + 0.3) / 2
        return -decay + ((np.pi**4 * EI - np.pi**2 * thrust) / mass - decay**2) ** 0.5

    x = np.array([1.3, 0.8, 4.0, 0.002])
    np.testing.assert_allclose(jax.jit(jax.grad(root))(x), jax.grad(exact)(x), rtol=1e-6)


def random_columns(count, seed):
    """The follower share, and a mass, a foundation and two springs, at the tip. Many have windows of flutter."""
    random = np.random.default_rng(seed)
    share, sizes = random.uniform(0, 1.2, count) ** 2, 10 ** random.uniform((-2, 0, 0, -2), (1, 2.5, 2, 1), (count, 4))
    return np.column_stack([share, sizes * (random.random((count, 4)) < 0.6)])


def first_loss_in_a_scan(design, damping, factors):
    """By LAPACK at every factor, on 14 polynomials."""
    (share, mass, bed, spring, clamp), (x, weights) = design, np.polynomial.legendre.leggauss(20)
    shapes = [np.polynomial.Legendre.basis(k, (0, 1)).integ(2, lbnd=0) for k in range(14)]
    w, slope, bend = (np.array([shape.deriv(k)([*(x + 1) / 2, 1]) for shape in shapes]) for k in range(3))

    def gram(a, inside, at_tip):
        return a * [*(inside * weights / 2), at_tip] @ a.T

    stiffness, inertia = gram(bend, 1, 0) + gram(w, bed, spring) + gram(slope, 0, clamp), gram(w, 1, mass)
    loaded = stiffness + factors[:, None, None] * (share * np.outer(w[:, -1], slope[:, -1]) - gram(slope, 1, 0))
    squares = 1 / np.linalg.eigvals(np.linalg.solve(loaded + inertia, inertia)) - 1
    is_lost = ((squares.real < 0) | (squares.imag**2 > damping**2 * squares.real)) & (abs(squares) < 1e5)
    return np.append(factors[is_lost.any(axis=1)], np.inf)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "damping"), [(768, 0.0), (128, 0.3)])
def test_a_batch_finds_the_first_loss_of_a_brute_force_scan(count, damping):
    def factor(area, share, mass, bed, spring, clamp):
        model = column(1.0, share, mass=mass, bed=bed, springs=(RIGID, spring, clamp), A=area)
        return jb.stability(model, max_factor=100.0, damping={"mass": damping} if damping else None).factor

    designs, areas = random_columns(count, 0), np.geomspace(1e3, 1e8, count)
    for design, found in zip(designs, np.asarray(jax.jit(jax.vmap(factor))(areas, *designs.T)), strict=True):
        end = min(found, 100.0)
        factors = np.append(np.linspace(0, end * (1 - 1e-5), 2000), [found * (1 + 1e-5)] * int(found < 100))
        assert first_loss_in_a_scan(design, damping, factors) == pytest.approx(found, rel=2e-5), design

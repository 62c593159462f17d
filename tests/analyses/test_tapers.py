"""Tapers of every shape, against quadrature and shooting with the untapered section at each place."""

import functools

import jax
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar

import jaxbeam as jb
from jaxbeam.model.packing import pack
from jaxbeam.model.splitting import split

STEEL = {"E": 1.0, "fy": 1.0, "density": 1.0, "G": 0.4}
# The tee's plastic neutral axis leaves its flange, twice, which puts kinks in Mp.
SHAPES = {
    "rectangle": {"width": (1, 0.6, 1.1, 0.9, 0.5), "depth": (3, 1.6, 1, 1.3, 2)},
    "tube": {"diameter": (2, 0.9, 0.6), "thickness": (0.1, 0.05)},
    "tee": {"depth": (3, 1, 2.5), "width": 1, "web": 0.06, "flange": 0.1},
    "i_beam": {"depth": (5, 0.5), "width": (1, 0.6), "web": 0.05, "flange": 0.1, "bottom_width": 0.3},
    "angle": {"depth": (3, 1.2), "width": 1, "thickness": 0.1},
}
LENGTH = 10.0


def tapered(shape, scale=1.0):
    sizes = {key: jb.Taper(*(scale * a for a in own)) if np.ndim(own) else own for key, own in SHAPES[shape].items()}
    return getattr(jb.Section, shape)(**sizes, **STEEL)


@functools.cache
def section(shape, x, scale=1.0):
    def size(values):
        return scale * np.polyval(np.polyfit(np.linspace(0, 1, len(values)), values, len(values) - 1), x)

    sizes = {key: size(own) if np.ndim(own) else own for key, own in SHAPES[shape].items()}
    return getattr(jb.Section, shape)(**sizes, **STEEL)


def cantilever(own, *loads, dimension=2):
    nodes = {"A": (0, 0, 0)[:dimension], "B": (LENGTH, 0, 0)[:dimension]}
    return jb.Model(nodes, {"AB": jb.Member("A", "B", own)}, {"A": "fixed"}, loads)


def integral(function):
    return LENGTH * quad(function, 0, 1, epsabs=0, epsrel=1e-11, limit=200)[0]


def tip_deflection(shape, scale=1.0):
    return integral(lambda x: (LENGTH * (1 - x)) ** 2 / section(shape, x, scale).I)


def shot(shape, rates, start):
    def slope(s, state):
        return rates(section(shape, s / LENGTH), state)

    return solve_ivp(slope, (0, LENGTH), start, "DOP853", rtol=1e-10, atol=1e-14).y[:, -1]


def first_root(function, below):
    """Above a value that is known to lie below it."""
    while function(below) * function(1.5 * below) > 0:
        below *= 1.5
    return brentq(function, below, 1.5 * below, rtol=1e-10)


@functools.cache
def buckling_load(shape, field="I"):
    def miss(load):
        return shot(shape, lambda own, state: [state[1] / getattr(own, field), -load * state[0]], [0, 1])[1]

    return first_root(
        miss, 0.99 * np.pi**2 / 4 / LENGTH**2 * min(getattr(section(shape, x / 20), field) for x in range(21))
    )


@functools.cache
def frequency(shape):
    def miss(square):
        def rates(own, state):
            v, turn, moment, shear = state.reshape(4, 2)
            return np.concatenate([turn, moment / own.I, shear, square * own.A * v])

        return np.linalg.det(shot(shape, rates, np.eye(4)[:, 2:].ravel()).reshape(4, 2)[2:])

    return first_root(miss, 1 / (tip_deflection(shape) * integral(lambda x: section(shape, x).A))) ** 0.5


def strength(shape, moment):
    """The least ratio of Mp to the moment."""
    grid = np.linspace(0, 0.995, 200)
    best = grid[np.argmin([section(shape, x).Mp / moment(x) for x in grid])]
    bounds = max(best - 0.01, 0), best + 0.005
    found = minimize_scalar(lambda x: section(shape, x).Mp / moment(x), bounds=bounds, options={"xatol": 1e-9})
    return min(found.fun, section(shape, 0.0).Mp / moment(0.0))


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_packed_properties_are_the_true_ones_everywhere(shape, traced):
    def packed(scale):
        frame = pack(cantilever(tapered(shape, scale)))
        return {
            key: frame.members[key] * frame.profiles[key].at(places[:, None])[:, 0] for key in ("A", "I", "Mp", "Np")
        }

    places = np.linspace(0, 1, 211)
    for key, values in (jax.jit(packed) if traced else packed)(1.0).items():
        np.testing.assert_allclose(values, [getattr(section(shape, x), key) for x in places], rtol=1e-7, err_msg=key)
    assert tapered(shape).I.at(0.3) == pytest.approx(section(shape, 0.3).I, rel=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_statics(shape):
    model = cantilever(tapered(shape), jb.NodalLoad("B", fx=2.0, fy=1.0), jb.Gravity(gx=0.0))
    stretch = integral(lambda x: 2 / section(shape, x).A)
    for version in (model, split(model, 0.4)[0]) if shape == "tee" else (model,):
        assert jb.linear(version).displacement("B")[:2] == pytest.approx((stretch, tip_deflection(shape)), rel=1e-8)
    heavy = cantilever(tapered(shape), jb.NodalLoad("B", fy=0.0), jb.Gravity(gy=-1.0))
    moment = integral(lambda x: LENGTH * x * section(shape, x).A)
    assert jb.linear(heavy).reaction("A").mz == pytest.approx(moment, rel=1e-8)


def test_space():
    moved = jb.linear(cantilever(tapered("rectangle"), jb.NodalLoad("B", fy=1, fz=1, mx=1), dimension=3)).displacement(
        "B"
    )
    sideways = integral(lambda x: (LENGTH * (1 - x)) ** 2 / section("rectangle", x).Iy)
    twist = integral(lambda x: 1 / (0.4 * section("rectangle", x).J))
    assert (moved.uy, moved.uz, moved.rx) == pytest.approx((tip_deflection("rectangle"), sideways, twist), rel=1e-6)


def test_large_displacements_under_a_couple():
    turn = integral(lambda x: 1 / section("rectangle", x).I)
    state = jb.large_displacement(cantilever(tapered("rectangle"), jb.NodalLoad("B", mz=4 / turn)))
    end = shot("rectangle", lambda own, at: [np.cos(at[2]), np.sin(at[2]), 4 / turn / own.I], [0, 0, 0])
    assert state.displacement("B") == pytest.approx((end[0] - LENGTH, end[1], 4), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["rectangle", "i_beam"])
def test_eigenvalues_by_both_discretisations(shape):
    column = cantilever(tapered(shape), jb.NodalLoad("B", fx=-1.0))
    assert jb.buckling(column).factors[0] == pytest.approx(buckling_load(shape), rel=1e-7)
    assert jb.stability(column).factor == pytest.approx(buckling_load(shape), rel=1e-6)
    assert jb.vibration(cantilever(tapered(shape))).omega[0] == pytest.approx(frequency(shape), rel=1e-7)


@pytest.mark.parametrize(
    "shape", ["rectangle", *(pytest.param(own, marks=pytest.mark.slow) for own in ("tee", "i_beam"))]
)
def test_plasticity(shape):
    model = cantilever(tapered(shape), jb.NodalLoad("B", fy=1.0))
    expected = strength(shape, lambda x: LENGTH * (1 - x))
    assert jb.collapse(model).factor == pytest.approx(expected, rel=1e-6)
    assert jb.shakedown(model).factor == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("shape", ["rectangle", "tee"])
@pytest.mark.slow
def test_the_derivative_with_respect_to_the_sizes(shape):
    def tip(scale):
        return jb.linear(cantilever(tapered(shape, scale), jb.NodalLoad("B", fy=1.0))).displacement("B").uy

    slope = (tip_deflection(shape, 1 + 1e-4) - tip_deflection(shape, 1 - 1e-4)) / 2e-4
    assert jax.value_and_grad(tip)(1.0) == pytest.approx((tip_deflection(shape), slope), rel=1e-6)


def test_sizes_that_fail_between_their_values_and_properties_that_jump_are_refused():
    with pytest.raises(jb.ModelError, match="depth must be a positive"):
        jb.Section.rectangle(1, jb.Taper(1, 0.05, 0.05, 1), E=1)
    with pytest.raises(jb.ModelError, match='member "AB": I jumps'):
        jb.linear(cantilever(jb.Section.angle(jb.Taper(0.5, 1.5), 1, 0.1, E=1)))


def test_models_with_other_sizes_stack_into_a_batch():
    assert len({jax.tree.structure(tapered("tee", scale)) for scale in (0.5, 1.0, 9.0)}) == 1

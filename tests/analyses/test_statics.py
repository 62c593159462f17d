"""`linear` and `second_order`."""

import re

import collocation
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from frames import cantilever, draw, everything, truss_toggle
from scipy.special import airy

import jaxbeam as jb


@pytest.mark.parametrize(("analysis", "gain"), [(jb.linear, 0), (jb.second_order, 1)])
def test_a_frame_with_every_feature_matches_collocation(analysis, gain):
    model = everything(draw(0))
    state = analysis(model)
    collocation.Solution(model, steps=2, gain=gain).assert_matches(state, 2e-9)
    assert state.stable is None
    scaled = analysis(everything(draw(0), length=1e-7, force=1e8))
    np.testing.assert_allclose(scaled.reaction("A"), np.multiply(state.reaction("A"), (1e8, 1e8, 10)), rtol=1e-11)


def test_large_displacement_becomes_linear_under_small_loads():
    def shrink(path, number):
        return number * (1e-9 if re.search(r"settle|\.[fq][xy]|\.mz", jax.tree_util.keystr(path)) else 1)

    model = everything(draw(2))
    names = {name: getattr(model, name) for name in ("nodes", "members", "supports")}
    small = jb.Model(
        **names | {"supports": {n: jax.tree.map_with_path(shrink, s) for n, s in model.supports.items()}},
        loads=jax.tree.map_with_path(shrink, model.loads),
    )
    np.testing.assert_allclose(
        jb.large_displacement(small).node_displacements, 1e-9 * jb.linear(model).node_displacements, atol=2e-17
    )


@pytest.mark.parametrize("thrust", [-2.46, -2.0, -1e-9, 3.0, 1e4, 1e6])
def test_cantilever_under_any_axial_force(thrust):
    axis, k = np.exp(0.7j), np.sqrt(thrust + 0j)
    # Beside a far greater thrust, the side force would be lost in the rounding of the components.
    side = max(1.0, thrust / 100)
    force = axis * (thrust + 1j * side)
    state = jb.second_order(cantilever(fx=force.real, fy=force.imag, EA=1e10, tip=(axis.real, axis.imag)))
    assert state.reaction("A").mz == pytest.approx(-side * (np.tanh(k) / k).real, rel=1e-9)
    assert state.stable


def test_axial_force_that_varies_along_a_member():
    # θ'' = q (1 − s) θ under a hanging weight and a couple at the tip: Airy's equation.
    q = 400.0
    (ai, _, bi, _), (ai0, dai0, bi0, dbi0) = airy(q ** (1 / 3)), airy(0)
    expected = (ai0 * bi - bi0 * ai) / (bi * dai0 - ai * dbi0) / -(q ** (1 / 3))
    assert jb.second_order(cantilever(qx=q, mz=1)).displacement("B").rz == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("load", [2.47, 30.0])
def test_above_the_buckling_load(load):
    with pytest.raises(jb.AnalysisError, match=f"buckling load, which is at load factor {np.pi**2 / 4 / load:.6g}"):
        jb.second_order(cantilever(fx=-load, fy=0.01))


@pytest.mark.slow
def test_a_batch_and_its_derivatives():
    def sway(thrust, EI):
        state = jb.second_order(cantilever(fx=-thrust, fy=1, EI=EI))
        return state.displacement("B").uy, state.status

    def exact(thrust, EI):
        k = jnp.sqrt(thrust / EI)
        return (jnp.tan(k) / k - 1) / thrust

    thrust, EI = np.linspace(0.1, 3, 200), np.where(np.arange(200) == 5, np.nan, 1.0)
    (found, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(sway, (0, 1), has_aux=True)))(thrust, EI)
    expected = np.where(np.isnan(EI), jb.Status.INVALID_MODEL, np.where(thrust > np.pi**2 / 4, jb.Status.BUCKLED, 0))
    np.testing.assert_array_equal(status, expected)
    values, rates = jax.vmap(jax.value_and_grad(exact, (0, 1)))(thrust, EI)
    np.testing.assert_allclose([found, *slopes], np.where(expected == 0, [values, *rates], np.nan), rtol=1e-9)


def portal(sideways, weight, width=0.3):
    """So narrow that its sway shifts much of the weight from one leg to the other."""
    section = jb.Section(1, 1e4, 1)
    return jb.Model(
        nodes={"A": (0, 0), "B": (0, 1), "C": (width, 1), "D": (width, 0)},
        members={name: jb.Member(*name, section) for name in ("AB", "BC", "CD")},
        supports={"A": "fixed", "D": "pinned"},
        loads=[jb.NodalLoad("B", fx=sideways), jb.LineLoad("BC", qy=-weight / width)],
    )


@pytest.mark.slow
def test_axial_forces_are_iterated_and_so_are_their_derivatives():
    reference = collocation.Solution(portal(-1, 7), gain=1)
    np.testing.assert_allclose(jb.second_order(portal(-1, 7)).reaction("A"), reference.reactions["A"], rtol=1e-8)

    def moment(x):
        return jb.second_order(portal(*x)).reaction("A").mz

    x, direction = np.array([-1.0, 7.0, 0.3]), np.array([1.0, 0.7, 0.05])
    hessian, gradient = jax.jit(jax.jacfwd(lambda x: (jax.grad(moment)(x),) * 2, has_aux=True))(x)
    before, at, after = (moment(x + h * direction) for h in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(gradient @ direction, (after - before) / 2e-3, rtol=1e-5)
    np.testing.assert_allclose(direction @ hessian @ direction, (after - 2 * at + before) / 1e-6, rtol=1e-4)


def test_a_shallow_toggle_is_followed_to_the_limit_of_the_theory():
    # With the drop w, N = −EA w sin α / L and P = 2 w (EA sin²α + N cos²α) / L, which peaks at w = L sin α / 2 cos²α.
    rise, length = 0.1, np.hypot(1, 0.1)
    sin, cos = rise / length, 1 / length
    top = length * sin / (2 * cos**2)
    shares = np.array([0.5, 0.9, 0.999, 1.001, 1.9])
    solve = jax.vmap(lambda load: jb.second_order(truss_toggle(load, rise)))
    states = jax.jit(solve)(shares * top * sin**2 / length)
    assert states.status.tolist() == [jb.Status.OK] * 3 + [jb.Status.BUCKLED] * 2
    np.testing.assert_allclose(-states.displacement("B").uy[:3], top * (1 - np.sqrt(1 - shares[:3])), rtol=1e-10)


@pytest.mark.slow
def test_a_load_inside_a_very_long_rail_under_jit():
    @jax.jit
    def rail(load):
        members = {"AB": jb.Member("A", "B", jb.Section(1, 1e8, 1), foundation=4)}
        model = jb.Model({"A": (0, 0), "B": (2000, 0)}, members, {"A": "pinned"}, [jb.PointLoad("AB", 777.7, fy=-load)])
        member = jb.linear(model).members["AB"]
        return member.min.uy, member.max.M, member.min.M, member.max.pressure

    np.testing.assert_allclose(rail(8.0), (-1, 2, -2 * np.exp(-np.pi / 2), 4), rtol=1e-10)


@pytest.mark.slow
def test_a_cantilever_in_100_parts():
    nodes = {f"n{i}": (0.006 * i, 0.008 * i) for i in range(101)}
    members = {f"m{i}": jb.Member(f"n{i}", f"n{i + 1}", jb.Section(1, 1e8, 1)) for i in range(100)}
    loads = [jb.NodalLoad("n100", fx=-0.8, fy=0.6), jb.NodalLoad("n0", fy=5)]
    state = jb.linear(jb.Model(nodes, members, {"n0": "fixed"}, loads))
    np.testing.assert_allclose(state.displacement("n100"), (-0.8 / 3, 0.6 / 3, 0.5), rtol=1e-11)
    np.testing.assert_allclose(state.reaction("n0"), (0.8, -5.6, -1), rtol=1e-10)

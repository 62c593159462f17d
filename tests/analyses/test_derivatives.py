"""Derivatives, by Taylor remainder and by closed forms; and batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from frames import cantilever, draw, everything

import jaxbeam as jb

STEPS = 0.02 / 2 ** np.arange(3)


def remainder_order(f, x, direction, *terms):
    """How fast f departs from its Taylor polynomial, whose coefficients after the first are `terms`."""
    remainders = [f(x + h * direction) - np.polyval([*terms[::-1], f(x)], h) for h in STEPS]
    return np.polyfit(np.log(STEPS), np.log(np.abs(remainders)), 1)[0]


@pytest.mark.slow
def test_gradient_with_respect_to_every_number():
    def answer(model):
        state = jb.large_displacement(model)
        return state.displacement("E").uy + state.reaction("D").fx + state.reaction("A").mz

    # Through the model's own leaves, so that each number of each kind of field is one variable.
    x, rebuild = jax.flatten_util.ravel_pytree(everything(draw(3)))
    in_plane = jax.flatten_util.ravel_pytree(
        jax.tree.map_with_path(lambda path, _: float(not jax.tree_util.keystr(path).endswith("offset[1]")), rebuild(x))
    )[0]
    gradient = jax.flatten_util.ravel_pytree(jax.grad(answer)(rebuild(x)))[0]

    def f(x):
        return answer(rebuild(x))

    for seed in range(3):
        direction = np.random.default_rng(seed).normal(size=len(x)) * in_plane * np.maximum(abs(x), 0.3) / 10
        slope = float(gradient @ direction)
        assert remainder_order(f, x, direction, slope) == pytest.approx(2, abs=0.1)
        assert remainder_order(f, x, direction, 1.02 * slope) != pytest.approx(2, abs=0.1)
        assert (f(x + 1e-3 * direction) - f(x - 1e-3 * direction)) / 2e-3 == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
def test_hessian_of_fields_and_extremes_with_respect_to_positions():
    def answer(x):
        at, end, tip, load, EI, s = x
        model = jb.Model(
            nodes={"A": (0, 0), "B": (tip, 0.2)},
            members={"AB": jb.Member("A", "B", jb.Section(EI, 1e3, 1))},
            supports={"A": "fixed", "B": "roller"},
            loads=[jb.PointLoad("AB", at, fy=-load), jb.LineLoad("AB", qy=-40, end=end), jb.NodalLoad("B", fx=30)],
        )
        state = jb.large_displacement(model)
        member = state.members["AB"]
        # The least uy lies inside a piece, and the greatest M under the point load.
        return 10 * member.min.uy + member.max.M + state.along("AB", s).V

    x, f = np.array([0.7, 1.1, 1.3, 25.0, 1.0, 0.4]), jax.jit(answer)
    hessian, gradient = jax.jit(jax.jacfwd(lambda x: (jax.grad(answer)(x),) * 2, has_aux=True))(x)
    np.testing.assert_allclose(hessian, hessian.T, atol=1e-7 * abs(hessian).max())
    for seed in range(2):
        direction = x * np.random.default_rng(seed).uniform(-1, 1, 6)
        slope, bend = gradient @ direction, direction @ hessian @ direction / 2
        assert remainder_order(f, x, direction, slope, bend) == pytest.approx(3, abs=0.15)
        assert remainder_order(f, x, direction, slope, 1.2 * bend) < 2.7


@pytest.mark.slow
def test_derivatives_where_the_state_is_trivial_or_a_load_stands_on_a_boundary():
    def deflection(lateral, at, thrust):
        members = {"AB": jb.Member("A", "B", jb.Section(1, 1e12, 1))}
        loads = [jb.PointLoad("AB", at, fy=lateral), jb.NodalLoad("B", fx=thrust)]
        return (
            jb.large_displacement(jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "fixed"}, loads))
            .displacement("B")
            .uy
        )

    def per_load(at, thrust):
        """By reciprocity, the deflection at the load's place under a unit force at the tip of a tie."""
        k = jnp.sqrt(thrust)
        return (k * at - jnp.sinh(k * at) + jnp.tanh(k) * (jnp.cosh(k * at) - 1)) / k**3

    slopes = jax.jit(jax.jacfwd(deflection, (0, 1)))
    for at in (0.0, 0.25, 0.5, 1.0):
        assert slopes(0.0, at, 100.0)[0] == pytest.approx(float(per_load(at, 100.0)), rel=1e-7, abs=1e-15)
        assert slopes(1e-6, at, 100.0)[1] / 1e-6 == pytest.approx(
            float(jax.grad(per_load)(at, 100.0)), rel=1e-7, abs=1e-15
        )


@pytest.mark.slow
def test_a_bad_design_spoils_nothing_but_itself():
    def turn(moment, EI):
        state = jb.large_displacement(cantilever(mz=moment, EI=EI))
        return state.displacement("B").rz, state.status

    moment, EI = np.linspace(0.1, 30, 301), np.full(301, 2.0)
    moment[7], EI[150], EI[300] = np.nan, -1.0, 0.0
    (turns, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(turn, 1, has_aux=True)))(moment, EI)
    bad = np.isin(np.arange(301), (7, 150, 300))
    np.testing.assert_array_equal(status, np.where(bad, jb.Status.INVALID_MODEL, jb.Status.OK))
    np.testing.assert_allclose(turns, np.where(bad, np.nan, moment / 2), rtol=1e-9)
    np.testing.assert_allclose(slopes, np.where(bad, np.nan, -moment / 4), rtol=1e-8)


@pytest.mark.slow
def test_a_nested_batch_of_states_answers_as_plain_calls_do():
    forces, stiffnesses = np.array([0.5, 9.0, 300.0]), np.array([1.0, -1.0])
    solve = jax.vmap(jax.vmap(lambda fy, EI: jb.large_displacement(cantilever(fy=fy, EI=EI)), (0, None)), (None, 0))
    states = jax.jit(solve)(forces, stiffnesses)
    moments = states.along("AB", np.array([0.1, 0.6])).M
    assert moments.shape == (2, 3, 2)
    assert np.isnan(moments[1]).all()
    assert np.isnan(states.members["AB"].end.N[1]).all()
    for i, force in enumerate(forces):
        plain = jb.large_displacement(cantilever(fy=force))
        np.testing.assert_allclose(np.array(states.displacement("B"))[:, 0, i], plain.displacement("B"), rtol=1e-10)
        np.testing.assert_allclose(moments[0, i], plain.along("AB", np.array([0.1, 0.6])).M, rtol=1e-8)
    with pytest.raises(jb.ModelError, match="one result"):
        states.to_dict()


def test_the_program_does_not_grow_with_the_members():
    def lines(spans):
        def answer(depth):
            section = jb.Section.rectangle(1, depth, 1)
            nodes = {f"n{i}": (i, 0) for i in range(spans + 1)}
            members = {f"m{i}": jb.Member(f"n{i}", f"n{i + 1}", section) for i in range(spans)}
            loads = [jb.LineLoad(name, qy=depth) for name in members]
            return jb.large_displacement(jb.Model(nodes, members, dict.fromkeys(nodes, "pinned"), loads)).displacement(
                "n0"
            )

        return jax.jit(answer).lower(1.0).as_text().count("\n")

    assert lines(300) <= 1.02 * lines(20)

"""Tensionless foundations and one-way supports."""

import itertools

import collocation
import jax
import numpy as np
import pytest

import jaxbeam as jb


def footing(length, at, k=4.0, EI=1.0, load=1.0, thrust=0.0):
    members = {"AB": jb.Member("A", "B", jb.Section(1, 1e4 * EI, EI), foundation=k, tensionless=True)}
    loads = [jb.PointLoad("AB", at, fy=-load), jb.NodalLoad("B", fx=-thrust)]
    return jb.Model({"A": (0, 0), "B": (length, 0)}, members, {"A": jb.Support("ux")}, loads)


@pytest.mark.slow
def test_a_long_weightless_beam_stays_in_contact_over_pi_over_beta():
    state = jb.linear(footing(60.0, 27.3))
    values = state.along("AB", 27.3 + np.array([-0.5, 0, 0.5, 0.6]) * np.pi)
    np.testing.assert_allclose(values.uy[:3], [0, -1 / 8 / np.tanh(np.pi / 2), 0], atol=1e-9)
    assert values.uy[3] > 0 == values.pressure[3] == state.members["AB"].min.pressure


def test_a_rigid_footing_has_a_triangle_of_pressure_or_overturns():
    pressure = jb.linear(footing(1.0, 0.2, EI=1e7)).along("AB", np.array([0, 0.3, 0.7])).pressure
    np.testing.assert_allclose(pressure, [2 / 0.6, 1 / 0.6, 0], rtol=1e-6)
    with pytest.raises(jb.AnalysisError, match="lifts off"):
        jb.linear(footing(1.0, 0.2, load=-1.0))


@pytest.mark.slow
@pytest.mark.parametrize(("analysis", "gain"), [(jb.second_order, 1), (jb.large_displacement, None)])
def test_it_matches_collocation(analysis, gain):
    model = footing(5.0, 2.0, load=2.0, thrust=0.05)
    s = np.linspace(0, 5, 21)
    expected = collocation.Solution(model, steps=3, tolerance=1e-7, gain=gain).along("AB", s)
    np.testing.assert_allclose(analysis(model).along("AB", s), expected, atol=1e-6)


@pytest.mark.slow
def test_derivatives_of_a_batch():
    # The deflection under the load goes with k to the power −3/4.
    def under(k):
        return jb.linear(footing(12.0, 5.0, k)).along("AB", 5.0).uy

    k = np.array([2.0, 4.0, 9.0])
    expected = -1 / 8 / np.tanh(np.pi / 2) * (k / 4) ** -0.75 * np.array([-0.75 / k, 0.75 * 1.75 / k**2])
    found = jax.jit(jax.vmap(lambda k: jax.jvp(jax.grad(under), (k,), (1.0,))))(k)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_stretch_far_narrower_than_the_samples_is_found():
    """A simple span that barely rises off the ground near one end, by a couple there."""

    def lifted_length(couple):
        members = {"AB": jb.Member("A", "B", jb.Section(1, 1e4, 1), foundation=1e-9, tensionless=True)}
        loads = [jb.LineLoad("AB", qy=-1.0), jb.NodalLoad("A", mz=couple)]
        state = jb.linear(jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "pinned", "B": "roller"}, loads))
        edges = np.asarray(state.fields.beam.breaks)
        return edges[edges < 0.5].max()

    couple = 0.125 + 2e-4
    # EI v = M x (1 − x) (2 − x) / 6 − q x (1 − x) (1 + x − x²) / 24
    expected = min(np.roots([1, -1 - 4 * couple, 8 * couple - 1]))
    assert expected < 2e-3 and lifted_length(couple) == pytest.approx(expected, rel=1e-4)


def girder(loads, gaps, supports=None):
    one_way = {str(i): jb.Support(one_way="+uy", settle={"uy": -gaps[i - 1]}) for i in range(1, 5)}
    return jb.Model(
        nodes={str(i): (i, 0) for i in range(5)},
        members={str(i): jb.Member(str(i), str(i + 1), jb.Section(1, 1e4, 1)) for i in range(4)},
        supports={"0": "pinned"} | one_way,
        loads=[jb.LineLoad(str(i), qy=loads[i]) for i in range(4)],
    )


def by_enumeration(loads, gaps):
    """The reactions of the one set of supports that push, and that the beam does not pass through."""
    x, (points, weights) = np.arange(1.0, 5), np.polynomial.legendre.leggauss(4)
    s, weights = (np.arange(4)[:, None] + (points + 1) / 2).ravel(), np.outer(loads, weights / 2).ravel()

    def cantilever(at):
        near, far = np.minimum(x[:, None], at), np.maximum(x[:, None], at)
        return near**2 * (3 * far - near) / 6

    for count in range(1, 5):
        for held in map(list, itertools.combinations(range(4), count)):
            matrix = np.block([[cantilever(x)[np.ix_(held, held)], x[held, None]], [x[held], 0]])
            *forces, turn = np.linalg.solve(matrix, [*(-gaps - cantilever(s) @ weights)[held], -s @ weights])
            moves = cantilever(x[held]) @ forces + cantilever(s) @ weights + turn * x
            if min(forces) >= 0 and (moves + gaps > -1e-10).all():
                return np.bincount(held, forces, 4)
    return np.full(4, np.nan)


def test_one_way_supports_with_gaps_in_a_batch():
    random = np.random.default_rng(0)
    loads, gaps = random.uniform(-1, 0.6, (60, 4)), random.uniform(0, 0.1, (60, 4))
    states = jax.jit(jax.vmap(lambda *design: jb.linear(girder(*design))))(loads, gaps)
    expected = np.array([by_enumeration(*design) for design in zip(loads, gaps, strict=True)])
    np.testing.assert_allclose(states.node_reactions[:, 1, 1:], expected, atol=1e-10)
    np.testing.assert_array_equal(states.status, np.where(np.isnan(expected[:, 0]), jb.Status.OVERTURNED, jb.Status.OK))
    assert 5 < np.isnan(expected[:, 0]).sum() < 30


@pytest.mark.slow
def test_derivatives_with_one_way_supports():
    design = np.array([[-1.0, 0.3, -0.2, -0.5], [0.01, 0.0, 0.09, 0.02]])
    found = jax.jit(jax.jacrev(lambda x: jb.linear(girder(*x)).node_reactions[1, 1:]))(design)
    steps = 1e-6 * np.eye(8).reshape(8, 2, 4)
    expected = [(by_enumeration(*design + h) - by_enumeration(*design - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(found.reshape(4, 8).T, expected, atol=1e-6)

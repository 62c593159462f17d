"""Plane frames of many members: the quick solvers against shooting, and the choice between them in a batch."""

import dataclasses

import jax
import numpy as np
import pytest
from frames import building, by_the_general_method

import jaxbeam as jb
from jaxbeam.assembly.direct.fields import DirectFields


def loaded(factor=1.0, *more):
    model = building(2, 2)
    return dataclasses.replace(model, loads=[*model.loads, *more]).weighted(lambda _: factor)


@pytest.mark.parametrize("more", [(), (jb.Gravity(gy=-0.05),)], ids=["constant forces", "varying forces"])
def test_second_order_is_that_of_shooting(more):
    model = loaded(2.0, jb.PointLoad("(0, 1)-(1, 1)", 0.3, fy=-0.1), *more)
    found, expected = jb.second_order(model), jb.second_order(by_the_general_method(model))
    assert isinstance(found.fields, DirectFields) and found.stable
    np.testing.assert_allclose(found.extremes, expected.extremes, atol=1e-10)
    np.testing.assert_allclose(found.node_reactions, expected.node_reactions, atol=1e-10)


@pytest.mark.parametrize(
    ("analysis", "key"), [pytest.param(jb.buckling, "factors", marks=pytest.mark.slow), (jb.vibration, "omega")]
)
def test_modes_are_those_of_wittrick_and_williams(analysis, key):
    found, expected = (analysis(model, modes=2) for model in (loaded(), by_the_general_method(loaded())))
    assert isinstance(found.shapes.fields, DirectFields)
    np.testing.assert_allclose(getattr(found, key), getattr(expected, key), rtol=1e-10)
    np.testing.assert_allclose(found.modes[1].node_displacements, expected.modes[1].node_displacements, atol=1e-5)


@pytest.mark.slow
def test_each_design_of_a_batch_takes_the_solver_that_it_needs_and_has_its_gradient():
    def moment(factor, change=lambda model: model):
        state = jb.second_order(change(loaded(factor)))
        return state.along("(0, 0)-(0, 1)", 0.1 * factor / critical).M, state

    critical = float(jb.buckling(loaded()).factors[0])
    factors = critical * np.array([0.2, 0.995, 1.1])
    (values, states), slopes = jax.vmap(jax.value_and_grad(moment, has_aux=True))(factors)
    assert states.status.tolist() == [jb.Status.OK, jb.Status.OK, jb.Status.BUCKLED]
    assert states.fields.is_second.tolist() == [False, True, True] and np.isnan([values[2], slopes[2]]).all()
    for factor, value, slope in zip(factors[:2], values, slopes, strict=False):
        below, at, above = (float(moment(factor + step, by_the_general_method)[0]) for step in (-1e-5, 0, 1e-5))
        np.testing.assert_allclose([value, slope], [at, (above - below) / 2e-5], rtol=1e-6)

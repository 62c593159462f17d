"""Influence lines and trains of axles."""

import dataclasses

import jax
import numpy as np
import pytest
from frames import engineered

import jaxbeam as jb
from jaxbeam.report.text import format_result


def two_spans(span=7.0):
    section = jb.Section(1, 1e4, 1)
    return jb.Model(
        nodes={"A": (0, 0), "B": (span, 0), "C": (2 * span, 0)},
        members={"AB": jb.Member("A", "B", section), "CB": jb.Member("C", "B", section)},
        supports={"A": "pinned", "B": "roller", "C": "roller"},
        loads=[jb.LineLoad("AB", qy=-16)],
    )


def moment(x, at):
    """In the first span, by the equation of three moments."""
    outer = np.clip(np.minimum(x, 14 - x), 0, None)
    simple = np.where((x > 0) & (x < 7), np.minimum(x, at) * (7 - np.maximum(x, at)) / 7, 0)
    return simple - at / 7 * outer * (49 - outer**2) / 196


AXLES = np.array([[0, 35.0], [1.3, 145.0], [4.6, 120.0]])


def line(at, span=7.0):
    return jb.influence(two_spans(span), of={"member": "AB", "at": at, "value": "M"}, axles=AXLES)


def test_the_middle_support_of_two_spans():
    result = line(7.0)
    np.testing.assert_allclose(result.min, (-7 / 6 / 3**0.5, 7 / 3**0.5), rtol=1e-12)
    assert result.standing == pytest.approx(-49)
    assert "-0.673575" in format_result(result)
    assert result.plot().axes[0].texts[0].get_text() == "-0.67358 at 4.0415"


@pytest.mark.parametrize("at", [2.9, 6.2])
def test_a_train_has_exact_extremes(at):
    result, x = line(at), np.linspace(-1, 15, 33)
    np.testing.assert_allclose(result.at(x), moment(x, at), atol=1e-13)
    lead = np.concatenate([np.linspace(0, 18.6, 200_001), at + AXLES[:, 0]])
    crossing = moment(lead[:, None] - AXLES[:, 0], at) @ AXLES[:, 1]
    for found, index in zip(result.train, (crossing.argmax(), crossing.argmin()), strict=True):
        assert found == (pytest.approx(crossing[index], rel=1e-8), pytest.approx(lead[index], abs=1e-4))


@pytest.mark.slow
def test_shear_jumps_and_a_reaction_does_not():
    shear = jb.influence(two_spans(), of={"member": "AB", "at": 3.5, "value": "V"})
    np.testing.assert_allclose([shear.max, shear.min], [(13 / 32, 3.5), (-19 / 32, 3.5)], rtol=1e-12)
    reaction = jb.influence(two_spans(), of={"node": "B", "value": "fy"}, path=["CB", "AB"])
    np.testing.assert_allclose([*reaction.max, reaction.at(3.5)], [1, 7, 11 / 16], rtol=1e-7)


@pytest.mark.slow
def test_a_line_that_is_no_polynomial():
    model = engineered()
    result = jb.influence(model, of={"node": "B", "value": "ux"}, path=["AB", "CB"], direction=(1, -2))
    free = dataclasses.replace(model.weighted(lambda _: 0.0), loads=[jb.NodalLoad("B", fx=1)])
    # By Maxwell's theorem it is the deflection under a unit force at B.
    moved = jb.linear(free).along("CB", 0.4)
    assert result.at(result.length - 0.4) == pytest.approx(float(moved.ux - 2 * moved.uy), rel=1e-8)


@pytest.mark.slow
def test_derivatives():
    def extremes(x):
        result = line(*x)
        return jax.numpy.array([*result.train.max, *result.train.min, *result.min])

    x = np.array([2.9, 7.0])
    expected = [(extremes(x + h) - extremes(x - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(extremes))(x).T, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_the_torque_of_a_bent_cantilever_in_space():
    section = jb.Section(1, 1e4, 1, G=1, J=1, Iy=1)
    members = {name: jb.Member(*name, section) for name in ("AB", "BC")}
    model = jb.Model({"A": (0, 0, 0), "B": (2, 0, 0), "C": (2, 0, 3)}, members, {"A": "fixed"})
    result = jb.influence(model, of={"node": "A", "value": "mx"})
    np.testing.assert_allclose([*result.min, result.at(1.0), result.at(3.0)], [-3, 5, 0, -1], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"of": None}, "of must be"),
        ({"of": {"member": "AB", "at": 8, "value": "M"}}, "is off member"),
        ({"of": {"node": "B", "value": "M"}}, 'unknown value "M"'),
        ({"path": ["AB", "AB"]}, "does not go on"),
        ({"axles": [1, 2]}, "axles must be"),
        ({"direction": (1, 2, 3)}, "direction takes 2"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.influence(two_spans(), **{"of": {"node": "B", "value": "fy"}} | options)

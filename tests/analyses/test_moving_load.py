"""Envelopes under traffic."""

import dataclasses
import itertools

import numpy as np
import pytest
from frames import assert_derivative

import jaxbeam as jb

SECTION = jb.Section(1.0, 1e4, 1.0)


def spans(*lengths, **fields):
    nodes = {i: (x, 0) for i, x in enumerate(itertools.accumulate(lengths, initial=0))}
    members = {i: jb.Member(i, i + 1, SECTION, **fields) for i in range(len(lengths))}
    return jb.Model(nodes, members, dict.fromkeys(nodes, "roller") | {0: "pinned"})


def test_a_lane_load_on_two_spans_is_patterned():
    result = jb.moving_load(spans(8, 8), lane=2.0, stations=16)
    assert result.M.max[7] == pytest.approx(49 / 512 * 2 * 64) and result.positions[7] == pytest.approx(3.5)
    assert result.M.min[16] == pytest.approx(-16)
    assert (result.reactions[0].max.fy, result.reactions[0].min.fy) == pytest.approx((7, -1))
    assert result.reactions[1].max.fy == pytest.approx(20)
    # At 15/16 of the span the line changes sign within it, where ξ² = 5 − 4/x.
    x = 15 / 16
    root = np.sqrt(5 - 4 / x)
    assert result.M.min[15] == pytest.approx(
        128 * (-x / 16 + (1 - 1.25 * x) * root**2 / 2 + x * root**4 / 16), rel=1e-7
    )


def test_a_train_on_a_simple_span_with_its_own_load():
    model = dataclasses.replace(spans(10), loads=[jb.LineLoad(0, qy=-1)])
    one_way, both = (
        jb.moving_load(model, axles=[(0, 10), (2, 30)], both_ways=flag, stations=10) for flag in (False, True)
    )
    x = np.arange(11.0)
    ahead, behind = x * np.maximum(8 - x, 0), np.maximum(x - 2, 0) * (10 - x)
    assert both.M.max == pytest.approx(3.5 * x * (10 - x) + np.maximum(ahead, behind), abs=1e-9)
    assert both.M.min == pytest.approx(x * (10 - x) / 2, abs=1e-9)
    assert both.V.max[:9] == pytest.approx((5 - x + 3 * (10 - x) + (8 - x))[:9])
    assert (one_way.reactions[0].max.fy, one_way.reactions[1].max.fy, both.reactions[1].max.fy) == pytest.approx(
        (43, 39, 43)
    )
    assert both.to_dict()["reactions"]["1"]["min"]["fy"] == pytest.approx(5)
    assert len(both.plot().axes) == 2


def test_its_gradient():
    assert_derivative(
        lambda x: jb.moving_load(spans(8 * x, 6.0), axles=[(0, 1), (1.3, 2)], lane=x, stations=2).M.min[2]
    )


def test_it_needs_traffic():
    with pytest.raises(jb.ModelError, match="needs axles"):
        jb.moving_load(spans(10))

"""Shakedown."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbeam as jb
from jaxbeam.report.text import format_result


def girder(forces=(0, 0), line=(0, 0), dead=0.0, spans=(1.0, 1.0), strength=(1.0, 1.0)):
    names = ("AB", "BC")
    return jb.Model(
        nodes={"A": (0, 0), "B": (spans[0], 0), "C": (spans[0] + spans[1], 0)},
        members={
            name: jb.Member(*name, jb.Section(1, 1e4, 1, Mp=Mp)) for name, Mp in zip(names, strength, strict=True)
        },
        supports={"A": "pinned", "B": "roller", "C": "roller"},
        loads=[
            *(jb.PointLoad(name, spans[i] / 2, fy=-forces[i], case=name) for i, name in enumerate(names)),
            *(jb.LineLoad(name, qy=-line[i], case=name) for i, name in enumerate(names)),
            *(jb.LineLoad(name, qy=-dead, constant=True) for name in names),
        ],
    )


def test_two_spans_with_a_central_force_on_each():
    result = jb.shakedown(girder(forces=(1, 1)))
    assert (result.factor, result.kind) == (pytest.approx(96 / 19, rel=1e-11), "incremental")
    assert result.residual["AB"].end == pytest.approx(-1 / 19)
    assert [(section.x, section.moment) for section in result.sections] in ([(0.5, 1), (1, -1)], [(1, -1), (1.5, 1)])
    assert "5.05263158" in format_result(result)
    assert result.plot().axes


def test_a_load_that_reverses_fails_by_alternating_plasticity():
    result = jb.shakedown(girder(forces=(1, 0)), ranges={"AB": (-1, 1)}, shape_factor=1.5)
    assert (result.factor, result.kind) == (pytest.approx(64 / 13 / 1.5, rel=1e-11), "alternating")


def by_linear_programme(forces, line, dead, spans, strength, low):
    share, rows = np.linspace(0, 1, 2001), []

    def moments(forces, line):
        over = -(3 * forces * spans**2 / 16 + line * spans**3 / 8).sum() / spans.sum()
        free = (
            forces * spans * np.minimum(share, 1 - share)[:, None] / 2
            + line * spans**2 * (share * (1 - share))[:, None] / 2
        )
        return (free + over * share[:, None]).ravel()

    for weights, sign in itertools.product(itertools.product(*[(own, 1) for own in low]), (1, -1)):
        columns = [sign * moments(forces * weights, line * weights), sign * np.repeat(share, 2)]
        rows.append(np.column_stack([*columns, np.tile(strength, len(share)) - sign * moments(0 * forces, dead)]))
    rows = np.concatenate(rows)
    return linprog([-1, 0], rows[:, :2], rows[:, 2], bounds=(None, None)).x[0]


@pytest.mark.parametrize("seed", range(4))
def test_random_girders_match_a_linear_programme(seed):
    forces, line, (dead, _), spans, strength, low = np.random.default_rng(seed).uniform(0.5, 1.5, (6, 2))
    result = jb.shakedown(
        girder(forces - 0.7, line, dead, spans, strength), ranges={"AB": (low[0] - 1, 1), "BC": (low[1] - 1, 1)}
    )
    assert result.factor == pytest.approx(
        by_linear_programme(forces - 0.7, line, dead, spans, strength, low - 1), rel=1e-6
    )


def test_failures():
    with pytest.raises(jb.AnalysisError, match="constant loads alone"):
        jb.shakedown(girder(forces=(1, 1), dead=12.0))
    with pytest.raises(jb.AnalysisError, match="at every factor"):
        jb.shakedown(girder())
    for options, words in [
        ({"ranges": {"AC": (0, 1)}}, "unknown case"),
        ({"ranges": {"AB": (1, 0)}}, "the least and then"),
    ]:
        with pytest.raises(jb.ModelError, match=words):
            jb.shakedown(girder(), **options)


@pytest.mark.slow
def test_derivatives_of_a_batch():
    def factor(x):
        return jb.shakedown(girder(x[:2], x[2:4], x[4], x[5:7], x[7:9]), ranges={"AB": (x[9] - 1, 1)}).factor

    x = np.random.default_rng(5).uniform(0.6, 1.4, 10)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(factor)))(
        x + 1e-4 * np.vstack([np.zeros(10), np.eye(10), -np.eye(10)])
    )
    np.testing.assert_allclose(slopes[0], (values[1:11] - values[11:]) / 2e-4, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_loads_that_do_not_vary_give_the_collapse_factor_of_a_tapered_frame():
    section = jb.Section.rectangle(0.2, jb.Taper(0.5, 0.3), E=2e8, fy=2e4, density=8)
    members = {name: jb.Member(*name, section) for name in ("AB", "BC", "DC")}
    loads = [jb.NodalLoad("B", fx=10), jb.LineLoad("BC", qy=-10), jb.Gravity(gy=-10, constant=True)]
    model = jb.Model(
        {"A": (0, 0), "B": (0, 4), "C": (7, 4), "D": (7, 0)}, members, {"A": "fixed", "D": "pinned"}, loads
    )
    assert jb.collapse(model).factor == pytest.approx(float(jb.shakedown(model).factor), rel=1e-5)

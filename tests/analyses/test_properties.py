"""What must hold for every analysis, on random frames."""

import dataclasses

import jax
import numpy as np
import pytest
from random_frames import CASES, SEEDS, View, answer, draw, frame, solve, state_of, tolerance_of

import jaxbeam as jb
from jaxbeam.model.splitting import split
from jaxbeam.report.balance import balance

# The theory in which each balances its loads.
WITH_REACTIONS = {"linear": "linear", "collapse": "linear", "second_order": "second_order"}
WITH_REACTIONS |= dict.fromkeys(("large_displacement", "equilibrium_path", "equilibria"), "large_displacement")


def rewritten(model, seed):
    """With BC reversed, every member split, and every list backwards. Also the way from A to D."""
    length = float(np.linalg.norm(np.subtract(model.nodes["B"], model.nodes["C"])))
    nodal, point, line = model.loads
    swapped = {key: getattr(line, key)[::-1] for key in ("qx", "qy", "qz") if getattr(line, key)}
    loads = [
        nodal,
        dataclasses.replace(point, at=length - point.at),
        dataclasses.replace(line, start=length - line.end, end=length - line.start, **swapped),
    ]
    members = model.members | {"BC": jb.Member("C", "B", model.members["BC"].section)}
    model, parts = split(dataclasses.replace(model, members=members, loads=loads), 0.2 + 0.01 * seed)
    tables = {table: dict(reversed(getattr(model, table).items())) for table in ("nodes", "members", "supports")}
    path = [*parts["AB"].names, *parts["BC"].names[::-1], *parts["CD"].names]
    return dataclasses.replace(model, loads=model.loads[::-1], **tables), path


@pytest.fixture(
    scope="module",
    params=[pytest.param(case, marks=[pytest.mark.slow] * (case[1] == 3 or case[0] == "equilibria")) for case in CASES],
    ids=lambda case: "-".join(map(str, case)),
)
def case(request):
    analysis, dimension = request.param
    seeds = SEEDS[:1] if request.param == ("influence", 3) else SEEDS  # each takes minutes
    results = [solve(analysis, frame(analysis, dimension, draw(seed), View()), View()) for seed in seeds]
    expected = np.array([answer(result, View()) for result in results])
    assert np.isfinite(expected).all()
    assert len(np.unique(expected[:, 0])) == len(seeds)

    def check(found):
        tolerance = tolerance_of(analysis, dimension)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * abs(expected).max() / 10)

    return analysis, dimension, seeds, check


@pytest.mark.parametrize(
    ("analysis", "dimension"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (case == ("equilibrium_path", 3)))
        for case in CASES
        if case[0] in WITH_REACTIONS
    ],
)
def test_reactions_balance_the_loads(analysis, dimension):
    for seed in SEEDS:
        state, factor = state_of(solve(analysis, frame(analysis, dimension, draw(seed), View()), View()))
        found = balance(state, WITH_REACTIONS[analysis], float(factor))
        # The moments of second-order theory in space balance only as far as that theory goes, which the report tests.
        checked = 3 if (analysis, dimension) == ("second_order", 3) else 6
        assert found.residuals[:checked].max() < 1e-8 < abs(found.reactions).max()


def test_other_axes_and_units_change_nothing(case):
    analysis, dimension, seeds, check = case
    randoms = (np.random.default_rng(100 + seed).uniform(-1, 1, 7) for seed in seeds)
    turns = 3 * (analysis != "response_spectrum")  # whose direction is a global axis
    views = [View(turns * r[0], tuple(50 * r[1:4]), *10 ** (r[4:] * (6, 8, 3))) for r in randoms]
    models = [frame(analysis, dimension, draw(seed), view) for seed, view in zip(seeds, views, strict=True)]
    check([answer(solve(analysis, model, view), view) for model, view in zip(models, views, strict=True)])


def test_reversing_splitting_and_reordering_change_nothing(case):
    analysis, dimension, seeds, check = case
    models = [rewritten(frame(analysis, dimension, draw(seed), View()), seed) for seed in seeds]
    check([answer(solve(analysis, model, View(), path), View()) for model, path in models])


@pytest.mark.slow
def test_vmap_agrees_with_a_plain_call(case):
    """`test_compiled.py` checks one design of each batch in this way too."""
    analysis, dimension, seeds, check = case

    def design(numbers):
        return answer(solve(analysis, frame(analysis, dimension, numbers, View()), View()), View())

    check(jax.vmap(design)(np.array([draw(seed) for seed in seeds])))

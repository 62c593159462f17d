"""Every analysis compiled as users get it: with XLA's default settings, on all cores, under `jit` and `vmap`.

It must end as the interpreter does, with the same numbers. Run these with `pytest -m compiled`.
"""

import jax
import numpy as np
import pytest
from random_frames import SOLVERS, View, answer, draw, solve_design, tolerance_of

import jaxbeam as jb

DESIGNS = 6
FORCE_AT_B = 7  # among the numbers of a design
# These share their solvers with others, and are left to the slow run.
SHARED = {("equilibria", 2), ("moving_load", 2), ("vibration", 3), ("equilibrium_path", 3), ("influence", 3)}
SHARED |= {("linear", 2), ("vibration", 2), ("stability", 3)}
SHARED |= {(name, axes) for name in ("harmonic", "response_spectrum") for axes in (2, 3)} | {("time_history", 3)}
CASES = [
    pytest.param(*case, marks=pytest.mark.slow if case[:2] in SHARED else pytest.mark.compiled) for case in SOLVERS
]


@pytest.mark.parametrize(("analysis", "dimension", "options"), CASES, ids=str)
def test_both_ways_of_running_agree(analysis, dimension, options, monkeypatch):
    def design(numbers):
        result = solve_design(analysis, dimension, numbers, **options)
        return result.status, answer(result, View())

    designs = np.array([draw(seed) for seed in range(DESIGNS)])
    designs[-2, FORCE_AT_B : FORCE_AT_B + 2] *= 40  # which buckles the frame, or brings it to a limit point
    designs[-1] *= np.nan
    statuses, answers = map(np.asarray, jax.jit(jax.vmap(design))(designs))
    assert (statuses[:-2] == jb.Status.OK).all() and statuses[-1] == jb.Status.INVALID_MODEL

    monkeypatch.setenv("JAXBEAM_COMPILE", "never")
    interpreted, tolerance = jax.vmap(design)(designs), tolerance_of(analysis, dimension)
    np.testing.assert_array_equal(interpreted[0], statuses)
    for found, expected in zip([*interpreted[1], design(designs[0])[1]], [*answers, answers[0]], strict=True):
        np.testing.assert_allclose(
            found, expected, rtol=tolerance, atol=tolerance * np.nan_to_num(abs(expected).max()) / 10
        )

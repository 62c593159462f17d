"""The gradient of every analysis, and the Hessian of each that has one, against differences of its values."""

import jax
import numpy as np
import pytest
from random_frames import NUMBERS, SOLVERS, View, answer, draw, solve_design

# Central differences of the fourth order, for the first and the second derivative.
STENCILS = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
FIRST_ONLY = {"shakedown"}
# A Hessian takes long to trace, so the default run has only those of a direct solve and of an implicit root.
QUICK = {("linear", 3), ("large_displacement", 2)}
CASES = [(*case, 2 if case[:2] in QUICK and not case[2] else 1) for case in SOLVERS]
CASES += [
    pytest.param(*case[:3], 2, marks=pytest.mark.slow) for case in CASES if case[3] == 1 and case[0] not in FIRST_ONLY
]
# These share their derivatives with the plane and with another analysis, or have a gradient in their own files.
ELSEWHERE = [("equilibrium_path", 3), ("harmonic", 3), ("response_spectrum", 3), ("time_history", 3)]
CASES = [pytest.param(*case, marks=pytest.mark.slow) if case[:2] in ELSEWHERE else case for case in CASES]


@pytest.mark.parametrize(("analysis", "dimension", "options", "order"), CASES, ids=str)
def test_derivatives_along_a_random_direction(analysis, dimension, options, order):
    def design(numbers):
        found = answer(solve_design(analysis, dimension, numbers, **options), View())
        return found @ np.linspace(1, 2, len(found))

    numbers, direction = draw(0), np.random.default_rng(1).uniform(-1, 1, NUMBERS)
    # The space frame flutters in a narrow window, whose edge bends sharply. So does the correlation of close modes.
    step = 5e-5 if (analysis, dimension) == ("stability", 3) else 1e-3 if analysis == "response_spectrum" else 4e-3
    values = np.array([design(numbers + steps * step * direction) for steps in range(-2, 3)])
    slope, bend = STENCILS @ values / [step, step**2]
    assert min(abs(slope), abs(bend)) > 1e-3 * abs(values[2])  # so that a zero would not pass

    if order == 1:
        gradient = jax.grad(design)(numbers)
    else:
        gradient, product = jax.jvp(jax.grad(design), (numbers,), (direction,))
        assert product @ direction == pytest.approx(bend, rel=1e-4)
    assert gradient @ direction == pytest.approx(slope, rel=1e-6)

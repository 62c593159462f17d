"""Every analysis and its gradient lowers for CUDA, in a batch, and stays on the device. This needs no GPU."""

import re

import jax
import numpy as np
import pytest
from random_frames import SOLVERS, View, answer, draw, solve_design

ON_DEVICE = "cusolver_", "cu_lu_pivots_to_permutation"


@pytest.mark.slow
@pytest.mark.parametrize(("analysis", "dimension", "options"), SOLVERS, ids=str)
def test_nothing_goes_to_the_host(analysis, dimension, options):
    def first_answer(numbers):
        return answer(solve_design(analysis, dimension, numbers, **options), View()).ravel()[0].real

    traced = jax.jit(jax.vmap(jax.value_and_grad(first_answer))).trace(np.array([draw(0), draw(1)]))
    calls = set(re.findall(r"custom_call @(\w+)", traced.lower(lowering_platforms=("cuda",)).as_text()))
    assert {call for call in calls if not call.startswith(ON_DEVICE)} == set()

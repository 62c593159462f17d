"""Every analysis and its gradient exports for CUDA, in a batch, and stays on the device. This needs no GPU."""

import re

import jax
import numpy as np
import pytest
from random_frames import SOLVERS, View, answer, draw, solve_design

ON_DEVICE = "cusolver_", "cu_lu_pivots_to_permutation"


@pytest.mark.slow
@pytest.mark.parametrize(("analysis", "dimension", "options"), SOLVERS, ids=str)
def test_nothing_goes_to_the_host(analysis, dimension, options, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # which sets the widths of chunks, and some methods

    def first_answer(numbers):
        return answer(solve_design(analysis, dimension, numbers, **options), View()).ravel()[0].real

    batch = jax.jit(jax.vmap(jax.value_and_grad(first_answer)))
    exported = jax.export.export(batch, platforms=["cuda"])(np.array([draw(seed) for seed in range(16)]))
    calls = set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    assert {call for call in calls if not call.startswith(ON_DEVICE)} == set()

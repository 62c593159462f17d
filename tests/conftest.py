import gc
import os

import jax
import pytest

# A core for each worker, before XLA starts its threads: they spin as they wait, and would starve the other workers.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(cores)]})


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    """Compiling is nearly all of the tests' time. The reference cases are compiled as a user's models are."""
    jax.config.update("jax_disable_most_optimizations", request.path.stem != "test_reference_cases")
    yield
    # A worker that holds gigabytes of old programs slows down.
    jax.clear_caches()
    gc.collect()

import gc
import os
import sys
from importlib.metadata import version

import jax
import pytest

from jaxbeam.runtime import compiling, program


def pytest_configure(config):
    """The tests marked `compiled` run with a user's settings. All others are set up to take little time."""
    if config.getoption("markexpr") == "compiled":
        return
    # A core for each worker, before XLA starts its threads: they spin as they wait, and would starve the other workers.
    if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(cores)]})
    # JAX 0.10 has a second code generator, which compiles in half the time. Later versions refuse the flag.
    if version("jaxlib").startswith("0.10."):
        os.environ.setdefault(
            "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        )
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    # Tracing makes millions of objects, and records where each came from.
    gc.set_threshold(200_000, 50, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Few of a test's programs are called often enough to pay for a compilation.
    program.WORTH_COMPILING = 2 * program.LONG_CALL


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    os.environ["JAXBEAM_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """A worker that holds gigabytes of old programs slows down, but JAX's caches also spare much tracing."""
    yield
    if sys.getallocatedblocks() > 12_000_000:
        compiling.forget()
        jax.clear_caches()
        gc.collect()


def pytest_collection_modifyitems(items):
    """The longest files go first, so that the workers end together."""
    items.sort(key=lambda item: item.path.stem not in ("test_notebooks", "test_gradients"))

import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    """Compiling is nearly all of the tests' time. The reference cases are compiled as a user's models are."""
    jax.config.update("jax_disable_most_optimizations", request.path.stem != "test_reference_cases")

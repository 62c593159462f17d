"""A function that `vmap` takes in chunks has JAX's own results, in a memory that does not grow with the batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from frames import building

import jaxbeam as jb
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.runtime.jaxprs import largest_array


def plain(x, y):
    return jnp.sum(jnp.sin(x * y) * jnp.exp(x))


TRANSFORMS = {
    "vmap": lambda f: jax.vmap(f, (0, None)),
    "nested": lambda f: lambda x, y: jax.vmap(jax.vmap(f, (None, 1)), (0, None))(x, x.T * y[0]),
    "vmap of grad": lambda f: jax.vmap(jax.grad(f, (0, 1)), (0, None)),
    "grad of vmap": lambda f: jax.grad(lambda x, y: jnp.sum(jax.vmap(f, (0, None))(x, y) ** 2), (0, 1)),
    "vmap of hessian": lambda f: jax.vmap(jax.hessian(f), (0, None)),
    "jacfwd": lambda f: lambda x, y: jax.jacfwd(f)(x[0], y),
    "vmap of jvp": lambda f: jax.vmap(lambda x, y: jax.jvp(f, (x, y), (y, x)), (0, None)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("width", [1, 3, 100])
def test_transforms(name, width):
    x, y = np.random.default_rng(0).random((7, 4)), np.arange(4.0) + 1
    transformed = TRANSFORMS[name](compiled_in_chunks(lambda *_: width)(plain))
    for found in (transformed(x, y), jax.jit(transformed)(x, y)):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11), found, TRANSFORMS[name](plain)(x, y))


@pytest.mark.parametrize("name", ["vmap", "vmap of grad", "grad of vmap"])
def test_no_array_of_a_solver_grows_with_the_batch(name):
    def sway(I, _):
        return jb.linear(building(2, 2, 2, I)).displacement("(2, 2, 2)").ux

    def largest(designs):
        return largest_array(jax.make_jaxpr(TRANSFORMS[name](sway))(np.ones(designs), 0.0), deferred=True)

    # What is left is the result, whose longest array has 8 numbers for each of the 42 members; and the model's numbers.
    assert largest(100_000) / 100_000 < 700

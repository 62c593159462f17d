"""A function that `vmap` takes in chunks has JAX's own results, in a memory that does not grow with the batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from frames import building
from jax import lax

import jaxbeam as jb
from jaxbeam.numerics.implicit import closure_root, without_tangents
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


def cube_root(x, y):
    """By a search, which a derivative need not repeat."""
    found = without_tangents(lambda: lax.fori_loop(0, 61, lambda _, r: (2 * r + x * y / r**2) / 3, jnp.ones_like(x)))
    return jnp.sin(closure_root(lambda r: (r**3 - x * y, None), found, lambda f, b: b / f(jnp.ones_like(b)))[0]).sum()


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_search_is_made_once(name):
    x, y = np.random.default_rng(0).uniform(1, 2, (7, 4)), np.arange(4.0) + 1
    transformed = jax.jit(TRANSFORMS[name](compiled_in_chunks(lambda *_: 3)(cube_root)))
    expected = TRANSFORMS[name](lambda x, y: jnp.sin(jnp.cbrt(x * y)).sum())(x, y)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11), transformed(x, y), expected)
    if name in ("vmap of grad", "grad of vmap"):
        assert transformed.lower(x, y).as_text().count("dense<61>") == 1


def test_the_gradients_of_a_batch_of_plane_frames_in_second_order():
    """Frames of ten members or more have a quick solver, and shooting behind it."""

    def sway(I):
        nodes = {f"{i}{j}": (6.0 * i, 3.0 * j) for i in range(3) for j in range(3)}
        ends = [(f"{i}{j}", f"{i}{j + 1}") for i in range(3) for j in range(2)]
        ends += [(f"{i}{j}", f"{i + 1}{j}") for i in range(2) for j in (1, 2)]
        members = {a + b: jb.Member(a, b, jb.Section(2e8, 0.01, I)) for a, b in ends}
        model = jb.Model(nodes, members, {f"{i}0": "fixed" for i in range(3)}, [jb.NodalLoad("12", fx=9.0, fy=-900.0)])
        return jb.second_order(model).displacement("12").ux

    I = np.array([1e-4, 2e-4, 3e-4])
    differences = (jax.vmap(sway)(I + 1e-9) - jax.vmap(sway)(I - 1e-9)) / 2e-9
    np.testing.assert_allclose(jax.vmap(jax.grad(sway))(I), differences, rtol=1e-6)

"""A linear map with its own transpose has all the derivatives of its function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbeam.numerics.loops import bounded_scan, for_one_vjp
from jaxbeam.runtime.linear_maps import LinearMap

A, X = np.random.default_rng(0).normal(size=(2, 3, 3))
TRANSFORMS = {
    "grad": lambda f: jax.grad(f, (0, 1)),
    "hessian": lambda f: jax.hessian(f, (0, 1)),
    "reverse of reverse": lambda f: jax.jacrev(jax.grad(f, 1), (0, 1)),
    "vmap of grad": lambda f: lambda a, x: jax.vmap(jax.grad(f, 1), (0, None))(jnp.stack([a, a.T]), x),
    "grad of vmap": lambda f: jax.grad(lambda a, x: jax.vmap(f, (0, None))(jnp.stack([a, a.T]), x).sum(), 1),
}


def product(fixed, vector):
    return [jnp.sin(fixed[0]) @ vector[0], 2 * vector[0]]


def mapped(a, x, error=0.0):
    def transpose(fixed, cotangents):
        assert cotangents[1] is None
        return [jax.lax.stop_gradient(jnp.sin(fixed[0]).T @ cotangents[0]) + error]

    return LinearMap(product, quick_transpose=transpose)([a], [x], [(x.shape, x.dtype)] * 2)[0]


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms(name):
    found = jax.jit(TRANSFORMS[name](lambda a, x: jnp.cos(mapped(a, x)).sum()))(A, X[0])
    expected = TRANSFORMS[name](lambda a, x: jnp.cos(jnp.sin(a) @ x).sum())(A, X[0])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-13), found, expected)


def test_the_quick_transpose_is_the_one_that_runs():
    (found,) = jax.linear_transpose(lambda x: mapped(A, x, error=1.0), X[0])(X[1])
    np.testing.assert_allclose(found, np.sin(A).T @ X[1] + 1)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("count", [0, 2, 3])
def test_a_bounded_scan_for_one_vjp_has_the_gradient_of_a_plain_loop(count, reverse):
    def step(weights, carry, index, row):
        return (jnp.sin(weights @ carry[0] + row), carry[1] + index), carry[0] * row * carry[1]

    def scanned(weights, first, rows):
        def body(*given):
            return step(weights, *given)

        options = {"length": 3, "reverse": reverse, "reverse_mode": True}
        (last, _), outputs = bounded_scan(jnp.array(count), body, (first, jnp.array(1)), rows, **options)
        return last.sum() + (outputs**2).sum()

    def looped(weights, first, rows):
        carry, total = (first, 1), 0.0
        for index in sorted(range(count), reverse=reverse):
            carry, output = step(weights, carry, index, rows[index])
            total += (output**2).sum()
        return carry[0].sum() + total

    with for_one_vjp():
        found = jax.grad(scanned, (0, 1, 2))(A, A[0], X)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-13), found, jax.grad(looped, (0, 1, 2))(A, A[0], X)
    )

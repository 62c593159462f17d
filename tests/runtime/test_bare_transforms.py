"""A `compiled` function under transforms outside `jit`, against the same function left to JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxbeam.runtime.compiling import compiled, is_staged

X = np.array([0.3, 1.1, -0.7])


def function(x, y):
    fixed = lax.while_loop(lambda a: a.sum() < 50, lambda a: 2 * abs(a), lax.stop_gradient(x))
    return {"moves": jnp.sin(x * y) * x[0], "fixed": fixed, "count": (x > 0).sum(), "spin": jnp.exp(1j * y), "y": y**2}


def total(f):
    def summed(x, y=0.6):
        found = f(x, y)
        # A loop has no reverse-mode derivative, so this fails unless the tangent of `fixed` is known to be zero.
        looped = lax.while_loop(lambda a: a < 9, lambda a: 2 * a, found["fixed"][0])
        return found["moves"].prod() * found["count"] * looped + found["spin"].imag

    return summed


TRANSFORMS = {
    "grad": lambda f: jax.value_and_grad(total(f), (0, 1))(X, 0.6),
    "jacfwd": lambda f: jax.jacfwd(lambda x: f(x, 0.6)["moves"])(X),
    "jacrev": lambda f: jax.jacrev(lambda x: f(x, 0.6)["moves"])(X),
    "hessian": lambda f: jax.hessian(total(f))(X),
    "reverse over reverse": lambda f: jax.jacrev(jax.grad(total(f)))(X),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(total(f), 1)(x).sum())(np.outer(X, X)),
    "nested vmap": lambda f: jax.vmap(jax.vmap(f, (None, 0)), (0, None))(np.outer(X, X), X),
    "a result that is not mapped": lambda f: jax.vmap(lambda x: f(x, 0.6)["y"], out_axes=None)(np.outer(X, X)),
    "jit of a pullback": lambda f: jax.jit(jax.vjp(total(f), X)[1])(1.0),
    "a result that does not move": lambda f: jax.grad(lambda x: f(x, 0.6)["y"])(X),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_agrees_with_jax(name, monkeypatch):
    monkeypatch.setenv("JAXBEAM_COMPILE", "never")
    found, expected = TRANSFORMS[name](compiled(function)), TRANSFORMS[name](function)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12, strict=True), found, expected)


def test_it_knows_when_it_is_staged():
    seen = []

    def look(x):
        seen.append(is_staged())
        return x

    for transform in (lambda f: f, jax.grad, jax.jit, lambda f: jax.jit(jax.grad(f)), lambda f: jax.grad(jax.jit(f))):
        transform(lambda x: look(x))(1.0)
    assert seen == [False, False, True, True, True]

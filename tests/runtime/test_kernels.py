"""A loop that is compiled as one kernel gives what XLA gives step by step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxbeam.numerics import lapack
from jaxbeam.runtime.transforms import deferred

ROWS = np.array([3, 0, 3, 99, -1, 7])  # one repeats, and one is out of bounds
X = np.random.default_rng(0).normal(size=(20, 5, 3))

STEPS = {
    "sums": lambda a: a.sum(0) + a.sum((0, 2))[:, None] + a.sum() + a[:0].sum(0),
    "extremes": lambda a: a.max(1, keepdims=True) - a.min((1, 2), keepdims=True) + a.argmax(0) + a[:3].prod(0),
    "places of extremes": lambda a: (
        jnp.tile(a.round(), 7).argmin(0)[:, :3] + jnp.tile(a, 7).at[4, 1].set(np.nan).argmax(0)[:, :3]
    ),
    "products": lambda a: jnp.einsum("kbi,kbj->bij", a, a).sum(1) + jnp.einsum("kab,lab->kl", a, a)[:, :5, None],
    "product of types": lambda a: ((a > 0).T @ (1j * a[:, 0])).imag.sum(0),
    "scatter": lambda a: a.at[ROWS].add(a[:6]).at[ROWS[1:], 2].set(a[:5, 0]).at[ROWS, ROWS % 5].max(0.5, mode="clip"),
    "batched scatter": lambda a: jax.vmap(lambda row: row.at[row.argmax(0)].add(row[:3]))(a),
    "branches": lambda a: lax.cond(a[0, 0, 0] > 0, jnp.sin, lambda a: lax.scan(lambda c, x: (c + x, c), a[0], a)[1], a),
    "what cannot go in": lambda a: jnp.sort(a, axis=0) + lapack.qr(a[:3, :3, 0])[0][0] + jnp.cumsum(a, axis=0),
}


def in_a_loop(step):
    return lambda x: lax.fori_loop(0, jnp.sum(x[0] < 9) // 5, lambda _, a: jnp.tanh(a + 0.1 * step(a).clip(-5, 5)), x)


def compiled_in_kernels(function, x):
    return jax.jit(lambda x: deferred(function, x, jax.eval_shape(function, x), has_lanes=True)).lower(x).compile()


@pytest.mark.parametrize("name", STEPS)
def test_a_loop_gives_the_same_in_kernels(name):
    function = in_a_loop(STEPS[name])
    np.testing.assert_allclose(compiled_in_kernels(function, X)(X), jax.jit(function)(X), rtol=1e-12, atol=1e-14)


def test_short_reductions_are_kept_from_the_library():
    def function(x):
        return x.sum(1) + x.max(1)

    x = np.random.default_rng(0).normal(size=(64, 4, 32))
    x[0, 2, 0] = np.nan
    found = jax.jit(lambda x: deferred(function, x, jax.eval_shape(function, x)))(x)
    np.testing.assert_allclose(found, function(x), rtol=1e-13, atol=1e-15)


def test_operands_may_be_constant_unused_or_empty():
    def function(x):
        def step(_, state):
            a, _overwritten, empty = state
            return a * table[0] + lax.select(jnp.full(a.shape, True), a, other), a[0], empty

        table, other = jnp.asarray(X) * 2, jnp.cos(x)
        return lax.fori_loop(0, 1, step, (x, x[1] * 3, x[:0]))[:2]

    for found, expected in zip(compiled_in_kernels(function, X)(X), (X * 2 * X[0] + X, X[0]), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.skipif(jax.__version_info__ >= (0, 13), reason="kernels are left to later versions")
def test_a_switch_turns_kernels_off(monkeypatch):
    def has_kernel():
        return "jit(kernel)" in compiled_in_kernels(in_a_loop(STEPS["sums"]), X).as_text()

    assert has_kernel()
    monkeypatch.setenv("JAXBEAM_NO_KERNELS", "1")
    assert not has_kernel()

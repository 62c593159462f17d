"""The interpreter against XLA, primitive by primitive, on the awkward values where NumPy differs from it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxbeam.runtime.compiling import compiled
from jaxbeam.runtime.primitives import RULES
from jaxbeam.runtime.translation import Untranslatable, translate

RANDOM = np.random.default_rng(0)
ODD = np.array([0.0, -0.0, 1.5, -2.5, np.nan, np.inf, -np.inf, 1e300, -1e19, 0.3])
WHOLE = np.array([7, -7, 0, 3, -3, 1, -1, 12, 2, -9])
CUBE, SQUARES = RANDOM.normal(size=(4, 5, 3)), RANDOM.normal(size=(3, 4, 4))
PLACES = np.array([[0, 3, 9], [-1, 3, -8]])
BAD_SQUARES = np.stack([SQUARES[0] @ SQUARES[0].T, -np.eye(4), np.full((4, 4), np.nan)])

UNARY = "abs sign floor ceil sqrt cbrt square exp exp2 expm1 log log1p sin cos tan sinh cosh tanh rsqrt is_finite neg"
UNARY += " asin acos atan asinh acosh atanh"
BINARY = "add sub mul div rem max min eq ne lt le gt ge"


def updates(x, index, mode):
    values, at = jnp.sin(x[:2, 0, :, None] * x[0, :, 0]).transpose(0, 1, 2), x.at[index, :, 1]
    return [getattr(at, way)(values, mode=mode) for way in ("add", "subtract", "multiply", "max", "min")]


def loops(x, count):
    def body(state):
        return state[0] + 1, jnp.sin(x[0]) * state[1] + jnp.cos(x[1]), state[2] * 2  # the last is dead

    def step(carry, row):
        inner = lax.while_loop(lambda s: s[0] < count, body, (0, carry, carry))[1]
        return lax.switch(count - 2, [jnp.negative, jnp.sin, lambda a: a + x[2]], inner + row), (inner, row.sum())

    return lax.scan(step, x[3], x, reverse=True)[0], lax.scan(step, x[0], x)[1][1], lax.scan(step, x[0], x[:0])


def factorisations(a):
    values, vectors = jnp.linalg.eigh(a)
    roots, modes = jnp.linalg.eig(a)
    return lax.linalg.lu(a), jnp.linalg.qr(a), values, abs(vectors), roots, abs(modes), jnp.linalg.eigvals(a + 1j)


CASES = {
    "unary": (lambda x: [getattr(lax, name)(x) for name in UNARY.split()], ODD.clip(-20, 20) / 2),
    "binary": (lambda x: [getattr(lax, name)(x[:, None], x[None]) for name in (BINARY + " atan2 pow").split()], ODD),
    "integers": (lambda n: [getattr(lax, name)(n[:, None], n[None]) for name in BINARY.split()], WHOLE),
    "bits": (lambda n: (n & 5, n | 5, n ^ 5, ~n, ~(n > 0), 1 << abs(n), n**3, jnp.sign(n)), WHOLE),
    "conversions": (lambda x: [x.astype(t) for t in (int, np.int32, bool, np.float32)] + [lax.complex(x, x)], ODD),
    "complex": (lambda x: ((z := x[0] + 1j * x[1]).real, z.imag, z.conj(), abs(z), z**-2, jnp.sqrt(z), z / z[0]), CUBE),
    "selection": (
        lambda x, n: (jnp.where(n > 0, x, 1), lax.select_n(abs(n) % 3, x, -x, x * x), lax.clamp(-1.0, x, 1.0)),
        ODD,
        WHOLE.astype(np.int32),
    ),
    "shapes": (
        lambda x: (
            x[::2, 1:, ::-1].T,
            jnp.stack([x, -x], 2),
            jnp.unstack(x, axis=1),
            jnp.split(x, [1, 3], 1),
            lax.reshape(x, (6, 10), (2, 0, 1)),
            jnp.broadcast_to(x[:, None], (50, 4, 2, 5, 3)),
        ),
        CUBE,
    ),
    "padding": (
        lambda x: [lax.pad(x, 7.0, [(1, 2, 0), (-1, 0, 2), (2, -3, 1)]), lax.pad(x[:0], 1.0, [(1, 1, 3)] * 3)],
        CUBE,
    ),
    "reductions": (
        lambda x, n: (
            [
                way(a)
                for way in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.all, jnp.any)
                for a in (x, x[:4], n, n > 0)
            ]
            + [x[:0].max(initial=0.0)]
        ),
        ODD,
        WHOLE.astype(np.int32),
    ),
    "running": (
        lambda x: [
            way(x, 1, reverse) for way in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin) for reverse in (False, True)
        ],
        CUBE,
    ),
    "sorting": (lambda x, n: (jnp.argsort(x), jnp.sort(n), lax.sort((n % 2, abs(n), x), num_keys=2)), ODD, WHOLE),
    "products": (
        lambda x, a: (
            jnp.einsum("ijk,kil->lji", x, a),
            jnp.einsum("ijk,kil->kjl", x, a),
            jnp.outer(x[0, 0], a[0, 0]),
            x[0, 0] @ x[1, 1],
            x[..., :0] @ a[:0, 0],
        ),
        CUBE,
        SQUARES,
    ),
    "windows": (
        lambda x, n: [
            (
                lax.dynamic_slice(x, (i, 1, i), (2, 5, 1)),
                lax.dynamic_update_slice(x, -x[:2], (i, 0, 0)),
                lax.dynamic_update_slice(x, x[:, :2], (0, i, 0)),
                lax.dynamic_index_in_dim(x, i),
            )
            for i in n
        ],
        CUBE,
        np.array([-9, 1, 9]),
    ),
    "searches": (
        lambda x, n: [jnp.searchsorted(jnp.sort(a), a, side=side) for a in (x, n) for side in ("left", "right")],
        np.array([0.0, -0.0, np.nan, -1.5, np.inf, 2.0, -np.inf, -1.5, -3.0]),
        np.array([3, -2, 3, 0]),
    ),
    "mapped windows": (
        lambda x, n: [
            jax.vmap(
                lambda a, i: (lax.dynamic_slice(a, (i, 0), (2, 3)), lax.dynamic_update_index_in_dim(a, -a[0], i, 0)),
                axes,
            )(x, own)
            for axes, own in [((0, 0), n[:4]), ((0, None), n[0]), ((0, None), n[3])]
        ],
        CUBE,
        WHOLE,
    ),
    "gathers": (
        lambda x, n: (
            [
                x.at[index].get(mode=mode)
                for mode in ("clip", "fill")
                for index in (n, (slice(1, 3), n), (n, 1, n % 4), n[0, 2])
            ]
            + [jnp.take_along_axis(x, n[:1, None] % 5, 1), x[:, :0][n % 4]]
            + [jnp.take(x, n[0] - 3, axis, mode=mode) for mode in ("clip", "fill") for axis in range(3)]
        ),
        CUBE,
        PLACES,
    ),
    "scatters": (
        lambda x, n: [
            updates(x, n, "drop"),
            updates(x, n, "clip"),
            x.at[n[0]].set(1.0, mode="drop"),
            x.at[: len(x)].add(x[::-1]),
            jnp.tile(x[0], (2, 1, 3)),
            jax.vjp(lambda a: x.at[: len(x)].add(a), x)[1](x),
            x.at[n[0, 2]].add(1.0, mode="drop"),
            jax.vmap(lambda a, i: a.at[i].add(a[0]))(x[:2], n),
        ],
        CUBE,
        PLACES,
    ),
    "loops": (lambda x, n: [loops(x, count) for count in n], CUBE, np.array([0, 3, 9])),
    "mapped loops": (jax.vmap(loops, (None, 0)), CUBE, np.array([0, 3, 5])),
    "derivatives": (
        jax.hessian(lambda a: jax.checkpoint(lambda a: jnp.linalg.solve(a, jnp.diag(a)).prod())(a)),
        SQUARES[0],
    ),
    "factorisations": (factorisations, SQUARES),
    "failures": (
        lambda a: (jnp.linalg.cholesky(a), jnp.linalg.eigvalsh(a[2]), jnp.linalg.eigvals(a[2]).real),
        BAD_SQUARES,
    ),
    "triangles": (
        lambda a: [
            lax.linalg.triangular_solve(
                a + 1j * a.mT,
                a + 0j,
                left_side=left,
                lower=not left,
                transpose_a=flip,
                conjugate_a=flip == left,
                unit_diagonal=flip,
            )
            for left in (False, True)
            for flip in (False, True)
        ],
        SQUARES,
    ),
}


def check(found, function, *arguments):
    expected = jax.tree.leaves(jax.jit(function)(*arguments))
    assert [(np.shape(a), a.dtype) for a in found] == [(a.shape, a.dtype) for a in expected]
    for number, (a, b) in enumerate(zip(found, expected, strict=True)):
        np.testing.assert_allclose(a, b, rtol=1e-11 * (b.dtype.kind in "fc"), atol=1e-13, err_msg=f"result {number}")


@pytest.mark.parametrize("name", CASES)
def test_it_gives_what_xla_gives(name):
    function, *arguments = CASES[name]
    # It pickles only if every primitive had a rule.
    routine = pickle.loads(pickle.dumps(translate(jax.make_jaxpr(function)(*arguments))))
    kept = [argument.copy() for argument in arguments]
    check(routine(arguments), function, *arguments)
    np.testing.assert_equal(arguments, kept)


def test_a_primitive_or_a_parameter_that_it_does_not_know_is_left_to_jax(monkeypatch):
    novel = Primitive("novel")
    novel.def_abstract_eval(lambda x, *, shift: x)
    mlir.register_lowering(novel, mlir.lower_fun(lambda x, *, shift: x + shift, multiple_results=False))

    def function(x):
        return lax.fori_loop(0, 3, lambda _, x: novel.bind(jax.scipy.special.erf(x), shift=2.0), x)

    check(translate(jax.make_jaxpr(function)(CUBE))([CUBE]), function, CUBE)
    monkeypatch.setitem(RULES, "novel", lambda types: np.positive)
    check(translate(jax.make_jaxpr(function)(CUBE))([CUBE]), function, CUBE)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.random.normal(jax.random.key(0), x.shape) * x,
        lambda x: (jax.debug.callback(np.negative, x), x)[1],
        lambda x: jnp.sin(jnp.arange(2.0**25) * x[0]).max(),
    ],
    ids=["another type", "a side effect", "a huge array"],
)
def test_what_it_cannot_run_is_compiled(function):
    with pytest.raises(Untranslatable):
        translate(jax.make_jaxpr(function)(CUBE[0, 0]))
    check([compiled(function)(CUBE[0, 0])], function, CUBE[0, 0])


@pytest.mark.parametrize("mode", ["clip", "fill"])
@pytest.mark.parametrize("start", [-9, 0, 2, 9])
def test_one_window_at_any_start(mode, start):
    def windows(x, i):
        places = x.at[i], x.at[:, i], x.at[1:, i, :2], x.at[i, 1, i]
        rows = jax.vmap(lambda a: lax.dynamic_update_slice_in_dim(a, 2 * lax.dynamic_slice_in_dim(a, i, 2), i + 1, 0))
        return [rows(x), *(f for a in places for f in (a.get(mode=mode), a.set(7.0, mode=mode), a.add(1.0, mode=mode)))]

    arguments = np.arange(60.0).reshape(3, 4, 5), np.int64(start)
    found = translate(jax.make_jaxpr(windows)(*arguments))(arguments)
    for interpreted, expected in zip(found, jax.jit(windows)(*arguments), strict=True):
        np.testing.assert_array_equal(interpreted, expected, strict=True)

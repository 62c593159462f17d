"""The eigenproblems of many small real matrices at once, with the lanes last and in plain `jnp`.

The route is the textbook's (Golub and Van Loan, Matrix Computations, chapter 7): balancing, Householder's reduction to
Hessenberg form, Francis's double-shift QR iteration to the real Schur form, and back substitution. Every lane deflates
at its own pace. A step works on the same rows of all lanes, and is the identity in those that do not need it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbeam.numerics.arrays import divide, tree_where
from jaxbeam.numerics.dense import materialised, matmul, pick, sorting_order, total
from jaxbeam.numerics.loops import Index, row_of, with_row
from jaxbeam.numerics.planar import Vector

Matrices = Float[Array, "n n lane"]
Diagonals = Float[Array, "n lane"]

ROUNDOFF = 2.0**-52
_NOTHING = 1e-60  # beside entries that are one at most
_BALANCING_SWEEPS = 4
_EXCEPTIONAL = 10  # sweeps without a deflation, after which a shift breaks the cycle
MOST_SWEEPS = 40  # for each row


class Eigenpairs(NamedTuple):
    """In descending modulus. A complex pair lies together, with the positive imaginary part first."""

    values: Complex[Array, "n lane"]
    basis: Matrices  # the real plus the imaginary part of each vector, so that a pair spans its invariant plane


class _Blocks(NamedTuple):
    """The 2 × 2 blocks on the diagonal of a real Schur form, row by row. A single row is its own partner."""

    is_first: Bool[Array, "n lane"]
    is_second: Bool[Array, "n lane"]
    real: Diagonals  # part of the eigenvalue
    imag: Diagonals
    own: Diagonals  # the real parts of its vector's entries: in this row, whose imaginary part is `imag`,
    other: Diagonals  # and in the partner's

    def partner(self, a: Float[Array, "... n lane"]) -> Float[Array, "... n lane"]:
        after, before = materialised((jnp.roll(a, -1, -2), jnp.roll(a, 1, -2)))
        return materialised(jnp.where(self.is_first, after, jnp.where(self.is_second, before, a)))


def eigenvalues(a: Matrices) -> Complex[Array, "n lane"]:
    """As `Eigenpairs.values`."""
    a, size = scaled(a)
    blocks = _blocks(_schur(_balanced(a)[0], with_vectors=False))
    return descending(Eigenpairs(lax.complex(size * blocks.real, size * blocks.imag), a[:0])).values


def eigenpairs(a: Matrices) -> Eigenpairs:
    a, size = scaled(a)
    a, scales = _balanced(a)
    triangle, vectors = jnp.split(_schur(a, with_vectors=True), 2)
    blocks = _blocks(triangle)
    basis = materialised(scales[:, None] * matmul(vectors, _back_substitution(triangle, blocks)))
    lengths = materialised(total(basis**2))
    basis *= materialised(lax.rsqrt(jnp.where(blocks.imag == 0, lengths, (lengths + blocks.partner(lengths)) / 2)))
    return descending(Eigenpairs(lax.complex(size * blocks.real, size * blocks.imag), basis))


def descending(pairs: Eigenpairs) -> Eigenpairs:
    order = sorting_order(-abs(pairs.values))
    return Eigenpairs(pick(pairs.values, order), pick(materialised(pairs.basis), order))


def in_eigenvectors(values: Complex[Array, "n lane"], a: Matrices) -> Complex[Array, "n n lane"]:
    """A matrix in the coordinates of the complex eigenvectors, from that in their `Eigenpairs.basis`."""

    def mates(a: Matrices, axis: int) -> Matrices:
        sign = jnp.expand_dims(values.imag, 1 - axis)
        return materialised(jnp.where(sign > 0, jnp.roll(a, -1, axis), jnp.where(sign < 0, jnp.roll(a, 1, axis), a)))

    rows = mates(a, 0)
    return lax.complex(a + mates(rows, 1), rows - mates(a, 1)) / 2


def scaled(a: Matrices) -> tuple[Matrices, Float[Array, " lane"]]:
    """Each matrix over its greatest entry, and that."""
    size = materialised(abs(a).max(axis=0)).max(axis=0)
    return a * materialised(jnp.where(size > 0, 1 / size, 1.0)), size


def _balanced(a: Matrices) -> tuple[Matrices, Diagonals]:
    """Osborne's similarity D⁻¹ A D, which evens out rows and columns, and D. All rows move at once, and so half way."""

    def sweep(_: Index, state: tuple[Matrices, Diagonals]) -> tuple[Matrices, Diagonals]:
        a, scales = state
        columns, rows = abs(a).sum(0), abs(a).sum(1)
        change = jnp.where((rows > _NOTHING) & (columns > _NOTHING), jnp.sqrt(jnp.sqrt(rows / columns)), 1.0)
        change, inverse = materialised((change, 1 / change))
        return a * change * inverse[:, None], scales * change

    return lax.fori_loop(0, _BALANCING_SWEEPS, sweep, (a, jnp.ones_like(a[0])))


def reflector(x: Float[Array, "row lane"], head: Array, is_head: Array) -> tuple[Array, Array]:
    """Householder's I − u vᵀ, which takes x to a multiple of its `head`; or the identity, if it is one already."""
    tail = total(jnp.where(is_head, 0.0, x) ** 2)
    length = jnp.where(head < 0, -1.0, 1.0) * jnp.sqrt(head**2 + tail)
    weight = jnp.where(tail > 1e-290, 1 / (length * (head + length)), 0.0)
    length, weight = materialised((length, weight))
    v = jnp.where(is_head, head + length, x)
    return materialised((weight * v, v))


def _schur(a: Matrices, *, with_vectors: bool) -> Float[Array, "row n lane"]:
    """The real Schur form and, below it, its vectors: every change of the columns is made to both."""
    n, lanes = len(a), a.shape[-1]
    below = jnp.broadcast_to(jnp.eye(n * with_vectors, n)[..., None], (n * with_vectors, n, lanes))
    numbers = jnp.arange(n)[:, None]

    def to_hessenberg(k: Index, both: Array) -> Array:
        x = jnp.where(numbers > k, lax.dynamic_index_in_dim(both[:n], k, 1, False, allow_negative_indices=False), 0.0)
        u, v = reflector(x, row_of(x, k + 1), numbers == k + 1)
        pulled = materialised(total(v[:, None] * both[:n]))
        both = both - jnp.pad(u, ((0, len(below)), (0, 0)))[:, None] * pulled
        pushed = materialised(total((both * v).swapaxes(0, 1)))
        return both - pushed[:, None] * u

    both = lax.fori_loop(0, max(n - 2, 0), to_hessenberg, jnp.concatenate([a, below]))
    both = jnp.where(np.pad(np.tri(n, k=-2, dtype=bool), ((0, len(below)), (0, 0)))[..., None], 0.0, both)
    if n < 3:
        return both
    # A row and a column of zeros let the last step of a sweep be like the others.
    both = jnp.pad(jnp.concatenate([both[:n], 0 * both[:1], both[n:]]), ((0, 0), (0, 1), (0, 0)))
    first = _Sweep.after(both, jnp.full(lanes, n), jnp.zeros(lanes, int), jnp.zeros((), int))
    last = lax.while_loop(lambda sweep: (sweep.last > 0).any() & (sweep.number < MOST_SWEEPS * n), _swept, first)
    return jnp.where(last.last > 0, jnp.nan, jnp.concatenate([last.both[:n, :n], last.both[n + 1 :, :n]]))


def _diagonals(a: Array, n: int) -> tuple[Diagonals, Diagonals, Diagonals]:
    """Of each row, the entry on the diagonal; and those below and above it that couple it with the row before."""
    rows = np.arange(n)
    before, exists = np.maximum(rows - 1, 0), (rows > 0)[:, None]
    return a[rows, rows], jnp.where(exists, a[rows, before], 0.0), jnp.where(exists, a[before, rows], 0.0)


class _Sweep(NamedTuple):
    both: Float[Array, "row n+1 lane"]
    first: Int[Array, " lane"]  # row of the lowest block that is larger than 2 × 2
    last: Int[Array, " lane"]  # likewise; zero if there is none
    bulge: Float[Array, "3 lane"]  # the first column of that block's shifted square
    tries: Int[Array, " lane"]  # since the last deflation
    number: Index

    @staticmethod
    def after(both: Array, was_last: Array, tries: Array, number: Index) -> "_Sweep":
        """Deflate, and choose the shifts: the eigenvalues of the block's last 2 × 2."""
        n = both.shape[1] - 1
        rows = jnp.arange(n)[:, None]
        diagonal, below, above = materialised(_diagonals(both, n))
        # The test is local, so that the small eigenvalues of a graded matrix keep their digits, until it has not been
        # met in a long time.
        beside = abs(diagonal) + abs(jnp.roll(diagonal, 1, 0)) + (tries > 3 * _EXCEPTIONAL)
        is_coupled = abs(below) > ROUNDOFF * beside + _NOTHING
        last = jnp.where(is_coupled & jnp.roll(is_coupled, 1, 0), rows, 0).max(0)
        first = jnp.where(~is_coupled & (rows <= last), rows, 0).max(0)
        tries = jnp.where(last == was_last, tries + 1, 0)

        at = jnp.clip(jnp.stack([first, first + 1, first + 2, last - 1, last]), 0, n - 1)
        (a, d, _, p, s), (_, c, e, f, r), (_, b, _, _, q) = materialised(
            [pick(each, at) for each in (diagonal, below, above)]
        )
        jolt, is_stuck = abs(r) + abs(f), (tries > 0) & (tries % _EXCEPTIONAL == 0)
        p, s = (jnp.where(is_stuck, s + 0.8 * jolt, each) for each in (p, s))
        product = jnp.where(is_stuck, -0.4 * jolt**2, q * r)
        bulge = jnp.stack([(a - p) * (a - s) - product + b * c, c * ((a - p) + (d - s)), c * e])
        bulge = divide(bulge, total(abs(bulge)))

        def split(k: Index, both: Array) -> Array:
            entry = jnp.where(row_of(is_coupled, k), row_of(below, k), 0.0)
            return lax.dynamic_update_slice(both, entry[None, None], (k, k - 1, 0 * k), allow_negative_indices=False)

        return _Sweep(lax.fori_loop(1, n, split, both), first, last, bulge, tries, number + 1)


def _swept(sweep: _Sweep) -> _Sweep:
    """Chase a bulge down each lane's block."""
    both, first, last, bulge, tries, number = sweep
    is_head, n = (np.arange(3) == 0)[:, None], both.shape[1] - 1

    def three(both: Array, k: Index, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(both, k, 3, axis, allow_negative_indices=False)

    def chase(k: Index, both: Array) -> Array:
        is_inside = (first <= k) & (k < last)
        rows = three(both, k, 0)
        x = lax.dynamic_index_in_dim(rows, jnp.maximum(k - 1, 0), 1, False, allow_negative_indices=False)
        x = materialised(jnp.where(is_inside, jnp.where(k == first, bulge, x), 0.0))
        u, v = reflector(x, x[0], is_head)

        pulled = materialised(total(v[:, None] * rows))
        is_cleared = ~is_head[:, None] & (jnp.arange(n + 1)[:, None] == k - 1)
        rows = jnp.where(is_cleared, 0.0, rows - u[:, None] * pulled)
        both = lax.dynamic_update_slice_in_dim(both, rows, k, 0, allow_negative_indices=False)

        columns = three(both, k, 1)
        pushed = materialised(total((columns * v).swapaxes(0, 1)))
        return lax.dynamic_update_slice_in_dim(both, columns - pushed[:, None] * u, k, 1, allow_negative_indices=False)

    both = lax.fori_loop(jnp.where(last > 0, first, n).min(), last.max(), chase, both)
    return _Sweep.after(both, last, tries, number)


def _blocks(triangle: Matrices) -> _Blocks:
    diagonal, below, above = materialised(_diagonals(triangle, len(triangle)))
    is_second = below != 0
    is_first = jnp.roll(is_second, -1, 0)
    blocks = _Blocks(is_first, is_second, diagonal, diagonal, diagonal, diagonal)
    product = jnp.where(is_second, below * above, jnp.roll(below * above, -1, 0))
    half = (diagonal - blocks.partner(diagonal)) / 2
    half, product = materialised((half, product))
    discriminant = materialised(half**2 + product)
    root, is_complex, sign = jnp.sqrt(abs(discriminant)), discriminant < 0, jnp.where(is_second, -1.0, 1.0)
    # A real eigenvalue is that nearer to the row's own entry, and `own` is its distance from the partner's.
    own = materialised(half + jnp.where(is_complex, 0.0, jnp.where(half == 0, sign, jnp.sign(half)) * root))
    real = diagonal + jnp.where(is_complex, -half, divide(product, own))
    real = jnp.where(is_complex & is_second, jnp.roll(real, 1, 0), real)
    other = jnp.where(is_second, above, jnp.roll(below, -1, 0))
    # A block of nothing but rounding has any vectors. Of a defective one, they must stand a little apart.
    is_plain = ~is_complex & (abs(own) + abs(other) < ROUNDOFF) | ~(is_first | is_second)
    own = jnp.where(is_plain, 1.0, jnp.where((own == 0) & ~is_complex, ROUNDOFF * sign * other, own))
    other = jnp.where(is_plain, 0.0, other)
    return materialised(_Blocks(is_first, is_second, real, jnp.where(is_complex, sign * root, 0.0), own, other))


def _back_substitution(triangle: Matrices, blocks: _Blocks) -> Matrices:
    """The `Eigenpairs.basis` of a real Schur form, a row of all the vectors at a time."""
    n, is_complex = len(triangle), blocks.imag != 0
    numbers = jnp.arange(n)[:, None]
    diagonal, below, above = materialised(_diagonals(triangle, n))
    # The second vector of a pair is the conjugate of the first.
    is_conjugate, size = is_complex & blocks.is_second, abs(blocks.own) + abs(blocks.imag) + abs(blocks.other)
    own = jnp.where(is_conjugate, jnp.roll(blocks.other / size, 1, 0), (blocks.own + blocks.imag) / size)
    other = jnp.where(is_conjugate, jnp.roll((blocks.own - blocks.imag) / size, 1, 0), blocks.other / size)
    partners, tops = numbers + blocks.is_first - blocks.is_second, numbers - blocks.is_second
    own, other, partners = materialised((own, other, partners))
    start = jnp.where(numbers[:, None] == numbers, own, jnp.where(numbers[:, None] == partners, other, 0.0))

    def parts(sums: Diagonals) -> Vector:
        conjugates = jnp.where(is_complex, blocks.partner(sums), sums)
        return Vector((sums + conjugates) / 2, (sums - conjugates) / 2)

    def step(done: Index, basis: Matrices) -> Matrices:
        """Solve the block that holds row i, from the rows below that block. A single row is padded to a block."""
        i = n - 1 - done
        is_first, is_second = row_of((blocks.is_first, blocks.is_second), i)
        is_block, before, after = is_first | is_second, jnp.maximum(i - 1, 0), jnp.minimum(i + 1, n - 1)

        def top(a: Array) -> Array:
            return jnp.where(is_second, row_of(a, before), row_of(a, i))

        def bottom(a: Array) -> Array:
            return jnp.where(is_second, row_of(a, i), jnp.where(is_first, row_of(a, after), 0.0))

        weights = materialised(jnp.where(numbers > i + is_first, jnp.stack([top(triangle), bottom(triangle)]), 0.0))
        (r, s), zero = map(parts, materialised(-matmul(weights, basis))), jnp.zeros_like(diagonal)
        a = Vector(top(diagonal) - blocks.real, -blocks.imag)
        d = Vector(jnp.where(is_block, bottom(diagonal) - blocks.real, 1.0), -blocks.imag)
        b, c = Vector(bottom(above) + zero, zero), Vector(bottom(below) + zero, zero)
        x, y = _solve_two(((a, b, r), (c, d, s)))
        x = materialised(tree_where(is_second, y, x))
        basis = with_row(basis, i, jnp.where(i < tops, x.x + x.y, row_of(basis, i)))
        # The vector of a defective matrix grows from row to row. A power of two rounds nothing.
        scale = jnp.where((i < tops) & (abs(x.x) + abs(x.y) > 2.0**100), 2.0**-200, 1.0)
        return lax.fori_loop(0, (scale < 1).any().astype(int), lambda _, basis: basis * scale, basis)

    return lax.fori_loop(1, n, step, start)


def _solve_two(rows: tuple[tuple[Vector, ...], ...]) -> tuple[Vector, Vector]:
    """Two complex equations, by partial pivoting. A pivot is raised to the roundoff, which keeps the residual small."""

    def size(z: Vector) -> Array:
        return abs(z.x) + abs(z.y)

    def reciprocal(z: Vector) -> Vector:
        z = tree_where(size(z) < ROUNDOFF, Vector(ROUNDOFF + 0 * z.x, 0 * z.y), z)
        return materialised(Vector(z.x / z.dot(z), -z.y / z.dot(z)))

    def less(a: Vector, b: Vector) -> Vector:
        return materialised(Vector(a.x - b.x, a.y - b.y))

    (p, q, r), (below, u, s) = materialised(tree_where(size(rows[1][0]) > size(rows[0][0]), rows[::-1], rows))
    inverse = reciprocal(p)
    multiplier = materialised(below.turned(inverse))
    second = materialised(less(s, multiplier.turned(r)).turned(reciprocal(less(u, multiplier.turned(q)))))
    return less(r, q.turned(second)).turned(inverse), second

"""Linear algebra on many small matrices, with one axis of lanes last, by whichever method is quicker.

On a CPU that is plain `jnp` in kernels if the lanes are many, and otherwise LAPACK, one matrix after another. Elsewhere
an unsymmetric eigenproblem is always solved in `jnp`, as the library would send it to the host. Only `eigvals` has
derivatives.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxbeam.numerics import dense, lapack, schur, symmetric_qr
from jaxbeam.numerics.arrays import Tree
from jaxbeam.numerics.schur import Eigenpairs, Matrices
from jaxbeam.runtime.batching import in_chunks
from jaxbeam.runtime.kernels import has_kernels
from jaxbeam.runtime.transforms import deferred

_FEWEST_LANES = 40  # LLVM unrolls a shorter loop instead of vectorising it
_LARGEST = 28  # rows, beyond which so many lanes overflow the cache
_LANES_A_MATRIX, _LANES_FOR_LAPACK = 2, 32  # for chunks of 64 and of 4


def in_lanes(
    function: Callable[[Any], Tree], problem: Any, shapes: Any, wanted: Bool[Array, ""] | None = None, rows: int = 0
) -> Tree:
    """Call a function that takes lanes on one problem, so that each `vmap` around the call adds to the lanes.

    `shapes` are those of the answer. In a large batch it is zero where it is not `wanted`, and then costs nothing.
    `rows` are those of the largest matrix, if that is not in the problem.
    """

    def solve(task: tuple[Any, Array], _spare: Array) -> tuple[Tree, Array]:
        return function(task[0]), jnp.zeros_like(task[1])

    def blank(task: tuple[Any, Array]) -> Tree:
        return jax.tree.map(lambda a: jnp.zeros((*a.shape, len(task[1])), a.dtype), shapes)

    rows = max(rows, *(max(jnp.shape(a), default=0) for a in jax.tree.leaves(problem)))
    lanes = _LANES_A_MATRIX if rows <= _LARGEST else _LANES_FOR_LAPACK
    solver = in_chunks(solve, blank, lanes, is_wanted=None if wanted is None else lambda task: task[1])
    return solver(lax.stop_gradient(jax.tree.map(jnp.asarray, (problem, True if wanted is None else wanted))))


def _is_wide(a: Array) -> bool:
    return jax.default_backend() == "cpu" and has_kernels() and a.shape[-1] >= _FEWEST_LANES and len(a) <= _LARGEST


def _one_by_one(routine: Callable[..., Tree], *matrices: Array) -> Tree:
    return jax.vmap(routine, in_axes=-1, out_axes=-1)(*matrices)


def product(a: Inexact[Array, "i k lane"], b: Inexact[Array, "k j lane"]) -> Inexact[Array, "i j lane"]:
    if _is_wide(b):
        return dense.materialised(dense.matmul(*dense.materialised((a, b))))
    return _one_by_one(jnp.matmul, a, b)


def solve(a: Inexact[Array, "n n lane"], b: Inexact[Array, "n k lane"]) -> Inexact[Array, "n k lane"]:
    if _is_wide(a) and not jnp.iscomplexobj(a):
        return dense.materialised(dense.pivoted_solve(a, b))
    return _one_by_one(lambda a, b: dense.general_solver(a)(b), a, b)


def symmetric_eigenpairs(a: Matrices, *, with_vectors: bool = True) -> tuple[Float[Array, "n lane"], Matrices]:
    """Those of the symmetric part, in ascending order."""
    return symmetric_qr.eigenpairs(a, with_vectors=with_vectors) if _is_wide(a) else _one_by_one(lapack.eigh, a)


def eigenpairs(a: Matrices) -> Eigenpairs:
    def by_lapack(a: Matrices) -> Eigenpairs:
        values, vectors = _one_by_one(lapack.eig, a)
        return schur.descending(Eigenpairs(values, vectors.real + vectors.imag))

    return _unsymmetric(schur.eigenpairs, by_lapack, a, Eigenpairs(_values_of(a), a))


def eigenvalues(a: Matrices) -> Complex[Array, "n lane"]:
    """As `Eigenpairs.values`."""

    def by_lapack(a: Matrices) -> Array:
        return schur.descending(Eigenpairs(_one_by_one(lapack.eigvals, a), a[:0])).values

    return _unsymmetric(schur.eigenvalues, by_lapack, a, _values_of(a))


def _unsymmetric(in_jnp: Callable[[Array], Tree], by_lapack: Callable[[Array], Tree], a: Array, shapes: Tree) -> Tree:
    a = jnp.nan_to_num(a)
    return dense.materialised(in_jnp(a)) if _is_wide(a) else deferred(by_lapack, a, shapes, off_cpu=in_jnp)


def _values_of(a: Array) -> Any:
    return jax.ShapeDtypeStruct(a.shape[1:], complex)


def eigh(a: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """`symmetric_eigenpairs` of one matrix."""
    return in_lanes(symmetric_eigenpairs, a, (a[0], a))


@jax.custom_jvp
def eigvals(a: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """`eigenvalues` of one matrix, which have first derivatives only."""
    return in_lanes(eigenvalues, a, _values_of(a))


@eigvals.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (a,), (change,) = primals, tangents
    values, basis = in_lanes(eigenpairs, a, Eigenpairs(_values_of(a), a))
    changes = schur.in_eigenvectors(values[:, None], lapack.lu(basis).solve(change @ basis)[..., None])
    return values, jnp.diagonal(changes[..., 0])

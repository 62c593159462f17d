"""NumPy rules for LAPACK's primitives, through SciPy, whose routines XLA calls too. A failure gives NaN, as in XLA."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from jaxbeam.runtime.primitives import Kernel, Types, rule


def _each(routine: Kernel, *stacks: Any) -> Any:
    """`routine` of each matrix of a batch. It returns an array, or a list of them."""
    batch = stacks[0].shape[:-2]
    outputs = [routine(*(stack[index] for stack in stacks)) for index in np.ndindex(batch)]

    def stacked(parts: Any) -> Any:
        return np.array(parts).reshape(batch + parts[0].shape)

    return list(map(stacked, zip(*outputs, strict=True))) if isinstance(outputs[0], list) else stacked(outputs)


def _batched(types: Types, routine: Kernel, *options: Any) -> Kernel:
    if not all(aval.size for aval in types):
        raise NotImplementedError
    return functools.partial(_each, functools.partial(routine, *options))


def _lapack(name: str, a: Any) -> Any:
    return scipy.linalg.get_lapack_funcs(name, (a,))


def _cholesky(a: Any) -> Any:
    lower, failed = _lapack("potrf", a)(a, lower=True)
    return lower * np.nan if failed else lower


@rule("cholesky")
def _(types: Types) -> Kernel:
    return _batched(types, _cholesky)


def _triangular_solve(conjugate: bool, options: dict[str, bool], a: Any, b: Any) -> Any:
    solve: Any = scipy.linalg.get_blas_funcs("trsm", (a,))
    return solve(1.0, a.conj() if conjugate else a, b, **options)


@rule("triangular_solve")
def _(types: Types, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool) -> Kernel:
    options = {"side": not left_side, "lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
    return _batched(types, _triangular_solve, conjugate_a, options)


def _lu(a: Any) -> list[Any]:
    factors, pivots, _ = _lapack("getrf", a)(a)
    rows = list(range(len(a)))
    for row, other in enumerate(pivots.tolist()):
        rows[row], rows[other] = rows[other], rows[row]
    return [factors, pivots.astype(np.int32), np.array(rows, np.int32)]


@rule("lu")
def _(types: Types) -> Kernel:
    return _batched(types, _lu)


def _qr(mode: str, a: Any) -> list[Any]:
    return list(scipy.linalg.qr(a, mode=mode, check_finite=False))


@rule("qr")
def _(types: Types, full_matrices: bool, pivoting: bool) -> Kernel:
    if pivoting:
        raise NotImplementedError
    return _batched(types, _qr, "full" if full_matrices else "economic")


def _eigh(lower: bool, a: Any) -> list[Any]:
    values, vectors, failed = _lapack("heevd" if a.dtype.kind == "c" else "syevd", a)(a, lower=lower)
    return [vectors * np.nan, values * np.nan] if failed else [vectors, values]


@rule("eigh")
def _(types: Types, lower: bool, sort_eigenvalues: bool) -> Kernel:
    return _batched(types, _eigh, lower)


def _eig(left: bool, right: bool, a: Any) -> list[Any]:
    dtype = np.result_type(a, np.complex64)
    try:
        outputs = scipy.linalg.eig(a, left=left, right=right)
    except ValueError:  # which covers both a matrix that is not finite and a failure to converge
        return [np.full(shape, complex(np.nan, np.nan), dtype) for shape in [len(a)] + [a.shape] * (left + right)]
    return [np.asarray(part, dtype) for part in (outputs if left or right else [outputs])]


@rule("eig")
def _(
    types: Types, compute_left_eigenvectors: bool, compute_right_eigenvectors: bool, enable_eigvec_derivs: bool = False
) -> Kernel:
    return _batched(types, _eig, compute_left_eigenvectors, compute_right_eigenvectors)

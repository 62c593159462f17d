"""The eigen-solver with the lanes last, against LAPACK."""

import functools

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from jaxbeam.numerics import schur, symmetric_qr
from jaxbeam.numerics.dense import pivoted_solve
from jaxbeam.runtime import small_matrices
from jaxbeam.runtime.transforms import deferred

EACH = 6  # matrices of a kind


def kinds(n, seed):
    """By name, a matrix and the error that rounding may cause in its eigenvalues, over its size."""
    random = np.random.default_rng(seed)
    plain, turn = random.normal(size=(n, n)), np.linalg.qr(random.normal(size=(n, n)))[0]
    grades, rest = 10.0 ** np.linspace(0, -12, n), np.diag(np.arange(2.0, n))

    def turned(*blocks):
        return turn @ block_diag(*blocks)[:n, :n] @ turn.T

    return {
        "random": (plain, 1e-12),
        "graded": (plain * grades, 1e-12),
        "unbalanced": (plain * grades**0.25 / grades[:, None] ** 0.25, 1e-12),
        "huge": (1e200 * plain, 1e-12),
        "tiny": (1e-200 * plain, 1e-12),
        "sparse": (plain * (random.random((n, n)) < 0.3) + np.diag(np.arange(n)), 1e-9),
        "triangular": (np.triu(plain, 1) + np.diag(np.arange(n)), 1e-12),
        "symmetric": (plain + plain.T, 1e-13),
        "skew": (plain - plain.T, 1e-13),
        "cyclic": (np.roll(np.eye(n), 1 + seed % 2, axis=0), 1e-13),
        "zero": (0 * plain, 0),
        "rank one": (np.outer(plain[0], plain[0] + 0.1 * plain[-1]), 1e-12),
        "double roots": (turned(*[[[1, 2], [-3, 1]]] * n), 1e-12),
        "about to flutter": (turned([[1, 1], [10.0 ** -(4 + 2 * seed), 1]], rest), 1e-7),
        "just fluttering": (turned([[1, 1], [-(10.0 ** -(4 + 2 * seed)), 1]], rest), 1e-7),
        "defective": (turned([[1, 1], [0, 1]], rest), 1e-7),
        "thrice defective": (turned(np.eye(3) + np.eye(3, k=1), rest), 1e-4),
        "nilpotent": (np.eye(n, k=1), 1e-7),
        "Jordan blocks": (block_diag(*[[[1, seed % 2], [1 - seed % 2, 1]]] * n)[:n, :n] * 1.0, 1e-7),
    }


def in_kernels(function):
    return jax.jit(lambda a: deferred(function, a, jax.eval_shape(function, a), has_lanes=True))


@functools.cache
def solved(n):
    cases = [(name, *case) for seed in range(EACH) for name, case in kinds(n, seed).items()]
    matrices = np.stack([*(matrix for _, matrix, _ in cases), np.full((n, n), np.nan)], axis=-1)
    both = in_kernels(lambda a: (schur.eigenpairs(a), schur.eigenvalues(a), symmetric_qr.eigenpairs(a)))
    lanes = jax.tree.map(lambda a: np.moveaxis(a, -1, 0), jax.device_get(both(matrices)))
    return [(*case, *jax.tree.map(lambda a, i=i: a[i], lanes)) for i, case in enumerate(cases)]


SIZES = [pytest.param(n, marks=[pytest.mark.slow] * (n != 7)) for n in (1, 2, 3, 7, 12, 26)]


@pytest.mark.parametrize("n", SIZES)
def test_the_eigenvalues_are_lapacks_in_descending_modulus(n):
    for name, matrix, tolerance, pairs, alone, _ in solved(n):
        for values in (pairs.values, alone):
            distances = abs(values[:, None] - np.linalg.eigvals(matrix))
            assert distances[linear_sum_assignment(distances)].max() <= n * tolerance * abs(matrix).max(), name
            assert (np.diff(abs(values)) <= 1e-15 * abs(values[0])).all(), name
            first = np.flatnonzero(values.imag > 0)
            assert (values[first + 1] == values[first].conj()).all(), name


@pytest.mark.parametrize("n", SIZES)
def test_the_vectors_leave_no_residual_and_are_independent_unless_the_matrix_is_nearly_defective(n):
    for name, matrix, tolerance, (values, basis), _, _ in solved(n):
        mates = basis[:, np.arange(n) + np.sign(values.imag).astype(int)]
        vectors = (basis + mates + 1j * (basis - mates)) / 2
        assert np.linalg.norm(vectors, axis=0) == pytest.approx(1, rel=1e-12), name
        assert abs(matrix @ vectors - vectors * values).max() <= 1e-12 * n * abs(matrix).max(), name
        assert tolerance > 1e-8 or np.linalg.cond(basis) < 1e3 * np.linalg.cond(np.linalg.eig(matrix)[1]), name


@pytest.mark.parametrize("n", SIZES)
def test_the_symmetric_part_has_orthonormal_vectors(n):
    for name, matrix, _, _, _, (values, vectors) in solved(n):
        part, size = (matrix + matrix.T) / 2, n * abs(matrix).max()
        assert abs(values - np.linalg.eigvalsh(part)).max() <= 1e-14 * size, name
        assert abs(part @ vectors - vectors * values).max() <= 1e-14 * size, name
        assert abs(vectors.T @ vectors - np.eye(n)).max() <= 1e-13, name


def test_the_small_eigenvalues_of_a_graded_matrix_keep_their_digits():
    """They are the high frequencies. The product is the determinant, which the grading scales exactly."""
    random, grades = np.random.default_rng(0), 10.0 ** -np.arange(0.0, 14, 2)
    near_unit = np.eye(7) + 0.1 * random.normal(size=(20, 7, 7))
    values = in_kernels(schur.eigenvalues)(np.moveaxis(near_unit * grades, 0, -1))
    assert np.prod(values, axis=0) == pytest.approx(np.linalg.det(near_unit) * grades.prod(), rel=1e-11)


def test_the_solve_exchanges_rows():
    a, b = np.random.default_rng(0).normal(size=(2, 9, 6, 6))
    a[0], a[1:, 0, 0] = np.eye(6)[::-1], 0
    found = jax.jit(pivoted_solve)(np.moveaxis(a, 0, -1), np.moveaxis(b, 0, -1))
    assert np.moveaxis(found, -1, 0) == pytest.approx(np.linalg.solve(a, b), rel=1e-10)


def test_a_batch_leaves_out_what_is_not_wanted():
    def trace(a, wanted):
        return small_matrices.in_lanes(lambda a: a[0, 0] + a[1, 1], a, a[0, 0], wanted)

    matrices, wanted = np.random.default_rng(0).normal(size=(3, 70, 2, 2)), np.arange(210).reshape(3, 70) % 3 > 0
    found = jax.jit(jax.vmap(jax.vmap(trace)))(matrices, wanted)
    assert found == pytest.approx(np.trace(matrices, axis1=2, axis2=3) * wanted)

import jax
import numpy as np
import pytest

from jaxbeam.numerics.banded import BandMatrix
from jaxbeam.numerics.condensation import Affine, condense_joint, transfer_to_stiffness
from jaxbeam.numerics.dense import eliminate, inverse
from jaxbeam.numerics.lobpcg import greatest_pairs


def assembled(size, places, blocks):
    matrix = np.zeros((size + 1, size + 1))
    for at, block in zip(places.T, np.moveaxis(blocks, 2, 0), strict=True):
        np.add.at(matrix, np.ix_(at, at), block)
    return matrix[:size, :size]


@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_band_solves_and_counts_as_lapack_does(size):
    random = np.random.default_rng(size)
    places = np.hstack([random.integers(-1, size, (3, size)), [np.arange(size), *np.full((2, size), -1)]])
    blocks = random.normal(size=(3, 3, 2 * size, 2))
    blocks[..., 1] += blocks[..., 1].swapaxes(0, 1)
    right, band = random.normal(size=(size, 4, 2)), BandMatrix(size, places)
    factors = jax.jit(band.factorise)(blocks)
    found = jax.jit(band.solve)(factors, right)
    matrices = [assembled(size, places, blocks[..., lane]) for lane in range(2)]
    for lane, matrix in enumerate(matrices):
        np.testing.assert_allclose(found[..., lane], np.linalg.solve(matrix, right[..., lane]), rtol=1e-7)
    assert factors.sign_count[1] == np.sum(np.linalg.eigvalsh(matrices[1]) < 0)


def test_band_of_a_shuffled_chain_is_narrow():
    names = np.random.default_rng(0).permutation(500)
    assert BandMatrix(500, np.array([names[:-1], names[1:]])).width == 1


def test_small_solves():
    random = np.random.default_rng(0)
    matrix, right = random.normal(size=(3, 3)), random.normal(size=(3, 2))
    matrix += matrix.T
    (found,), negatives = eliminate(matrix, right)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), rtol=1e-11)
    np.testing.assert_allclose(inverse(matrix), np.linalg.inv(matrix), rtol=1e-11)
    assert negatives == np.sum(np.linalg.eigvalsh(matrix) < 0)


def test_joining_links_is_composing_their_transfers():
    random = np.random.default_rng(1)
    first, second = (Affine(random.normal(size=(6, 6)), random.normal(size=(6, 2))) for _ in range(2))
    whole = transfer_to_stiffness(Affine(second.matrix @ first.matrix, second.matrix @ first.offset + second.offset))
    joined, _, _ = condense_joint(transfer_to_stiffness(first), transfer_to_stiffness(second))
    np.testing.assert_allclose(np.hstack(joined), np.hstack(whole), rtol=1e-9)


@pytest.mark.parametrize("positive", [(0.9, 0.5, 0.1), (0.9,)])
def test_the_greatest_eigenvalues_are_found_among_many_negative_ones(positive):
    values = np.append(positive, -1 / (1 + 1e-6 * np.arange(400) ** 3))
    stiffness = np.random.default_rng(0).uniform(1, 100, (len(values), 1))
    times = lambda x: stiffness * values[:, None] * x, lambda x: stiffness * x, lambda x: x / stiffness
    found = greatest_pairs(*times, np.ones(len(values), bool), 3, 1e-8)
    assert found.converged
    assert found.values[found.values > 0].tolist() == pytest.approx(positive, rel=1e-10)

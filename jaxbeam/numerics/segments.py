"""Gathers and sums over the last axis, by indices that are known at compile time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.numerics.dense import contract

_PADDING = 4  # times as many entries as there are; beyond that a scatter is quicker than a gather
_DENSE = 30_000  # rows times owners; up to so many, a matrix product is quicker than either


def gathered(values: Array, index: Int[np.ndarray, "..."]) -> Array:
    """`values[..., index]`, where an index of −1 gives zero."""
    if np.array_equal(index.ravel(), np.arange(values.shape[-1])):
        return values.reshape(*values.shape[:-1], *index.shape)
    if not values.shape[-1]:
        return jnp.zeros((*values.shape[:-1], *index.shape), values.dtype)
    taken = jnp.take(values, np.maximum(index, 0).astype(np.int32).ravel(), axis=-1, mode="clip")
    taken = taken.reshape(*values.shape[:-1], *index.shape)
    return jnp.where(index >= 0, taken, 0) if (index < 0).any() else taken


def ranks(owners: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """The number of each row among those of its owner."""
    order, rank = np.argsort(owners, kind="stable"), np.zeros(len(owners), int)
    rank[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    return rank


def rows_by_owner(owners: Int[np.ndarray, " row"], count: int) -> Int[np.ndarray, "rank owner"]:
    """The rows of each owner in order, and then −1."""
    rank = ranks(owners)
    table = np.full((rank.max(initial=0) + 1, count), -1)
    table[rank, owners] = np.arange(len(owners))
    return table


def segment_sum(
    values: Float[Array, "... row"], owners: Int[np.ndarray, " row"], count: int
) -> Float[Array, "... owner"]:
    """The sum of each owner's rows."""
    if len(owners) * count <= _DENSE and len(np.unique(owners)) < len(owners):
        return values @ (owners[:, None] == np.arange(count)).astype(float)
    if np.bincount(owners).max(initial=0) * count > _PADDING * max(len(owners), count):
        return jnp.zeros((*values.shape[:-1], count)).at[..., owners].add(values)
    table = rows_by_owner(owners, count)
    rows = jnp.moveaxis(gathered(values, table), -2, 0)
    return contract(rows, jnp.ones((len(rows),) + (1,) * (rows.ndim - 1)))

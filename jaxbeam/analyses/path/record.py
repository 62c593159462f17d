"""The points of a path, in buffers of a fixed size. The designs are on the last axis, until `in_chunks` takes it off."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbeam.analyses.path.metric import Point
from jaxbeam.analyses.shooting.equations import Mesh, Unknowns
from jaxbeam.numerics.arrays import Counts, Mask


class Entry(NamedTuple):
    point: Point
    mesh: Mesh
    negatives: Counts


class Critical(NamedTuple):
    row: Counts  # of the entries
    kind: Counts
    modes: Counts
    mode: Unknowns


class Buffer(NamedTuple):
    rows: Any
    size: Counts  # may pass the room, which then was too little

    @staticmethod
    def empty(row: Any, room: int) -> "Buffer":
        designs = jax.tree.leaves(row)[0].shape[-1]
        return Buffer(jax.tree.map(lambda a: jnp.zeros((room, *a.shape), a.dtype), row), jnp.zeros(designs, int))

    @property
    def room(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def append(self, wanted: Mask, row: Any) -> "Buffer":
        place, design = jnp.where(wanted, self.size, self.room), jnp.arange(len(wanted))
        rows = jax.tree.map(
            lambda a, new: a.at[place, ..., design].set(jnp.moveaxis(new, -1, 0), mode="drop"), self.rows, row
        )
        return Buffer(rows, self.size + wanted)


class Record(NamedTuple):
    status: Counts
    entries: Buffer
    criticals: Buffer
    holding: Mask  # the constant loads were not yet complete
    bifurcations: Counts

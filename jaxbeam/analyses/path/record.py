"""The points of a path, in buffers of a fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxbeam.analyses.path.metric import Point
from jaxbeam.analyses.shooting.equations import Mesh, Structure, Unknowns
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
    """While it is being filled, a row is one vector of numbers, so that it takes one copy to append."""

    rows: Any
    size: Counts  # may pass the room, which then was too little

    @staticmethod
    def empty(row: Any, room: int) -> "Buffer":
        designs, numbers = _packed(row).shape
        return Buffer(jnp.zeros((designs, room, numbers)), jnp.zeros(designs, int))

    @property
    def is_overfull(self) -> Mask:
        return self.size > self.rows.shape[1]

    def append(self, wanted: Mask, row: Any) -> "Buffer":
        place = jnp.where(wanted, self.size, self.rows.shape[1])
        return Buffer(self.rows.at[jnp.arange(len(wanted)), place].set(_packed(row), mode="drop"), self.size + wanted)

    def unpacked(self, row: Any) -> "Buffer":
        """Of one design, with the arrays of `row`, each behind an axis of rows."""
        return Buffer(jax.vmap(ravel_pytree(row)[1])(self.rows), self.size)


def _packed(row: Any) -> Array:
    return jnp.concatenate([a.reshape(-1, a.shape[-1]) for a in jax.tree.leaves(row)], dtype=float).T


class Record(NamedTuple):
    status: Counts
    entries: Buffer
    criticals: Buffer
    holding: Mask  # the constant loads were not yet complete
    bifurcations: Counts

    def designs_last(self) -> "Record":
        entries, criticals = (own._replace(rows=jnp.moveaxis(own.rows, 0, -1)) for own in self[1:3])
        return self._replace(entries=entries, criticals=criticals)

    def unpacked(self, structure: Structure, intervals: int) -> "Record":
        """Of one design."""
        zero, counts = Unknowns.zero(structure, intervals), jnp.zeros(structure.beam.length.shape, int)
        entries = self.entries.unpacked(Entry(Point(zero, jnp.zeros(())), Mesh(counts, counts), counts[0]))
        return self._replace(
            entries=entries, criticals=self.criticals.unpacked(Critical(counts[0], counts[0], counts[0], zero))
        )

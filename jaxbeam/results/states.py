"""A list of states, whose values at the nodes are also arrays over the list."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbeam.elements.state_vector import Values
from jaxbeam.errors import ModelError
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame
from jaxbeam.model.packing import indices
from jaxbeam.numerics.arrays import Counts, as_floats, is_traced
from jaxbeam.numerics.loops import map_in_groups
from jaxbeam.results.result import ByName, Item, PaddedTable, Rows
from jaxbeam.results.state import VALUE_TYPES, Displacement, PathState, Reaction, State, require_on_member

AtNodes = Float[Array, "*batch 2 dof node state"]  # displacements, and reactions

_STATES_AT_ONCE = 256


class _ByNode:
    _frame: Frame

    def _of_node(self, kind: int, node: int) -> Any:
        """The displacement, or with `kind` 1 the reaction."""

    @property
    def displacements(self) -> ByName[Displacement]:
        return ByName("node", indices(self._frame.names.nodes), functools.partial(self._of_node, 0))

    @property
    def reactions(self) -> ByName[Reaction]:
        supported = {self._frame.names.nodes[i]: i for i in self._frame.layout.supports}
        return ByName("supported node", supported, functools.partial(self._of_node, 1))

    def displacement(self, node: str) -> Displacement:
        return self.displacements[node]

    def reaction(self, node: str) -> Reaction:
        return self.reactions[node]


class StateList(_ByNode, Sequence[Item]):
    """States whose number is known beforehand. `states.displacement("B").uy` has a value for each."""

    def __init__(
        self,
        frame: Frame,
        count: int,
        state: Callable[[int], Item],
        at_node: Callable[[int, int], tuple[Array, ...]],
        along: Callable[[int, Any], tuple[Array, ...]],
    ) -> None:
        self._frame, self._count, self._state, self._at_node, self._along = frame, count, state, at_node, along

    def along(self, member: str, s: ArrayLike) -> Values:
        """As for one state, with an axis over the states before those of `s`."""
        index, distance = ByName("member", indices(self._frame.names.members), int)[member], as_floats(s)
        require_on_member(self._frame, index, distance)
        values = VALUE_TYPES[self._frame.layout.dimension].values(*self._along(index, distance))
        return values.with_stresses(no_stresses)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._count)[index]
        return [self._state(i) for i in chosen] if isinstance(chosen, range) else self._state(chosen)

    def _of_node(self, kind: int, node: int) -> Any:
        return VALUE_TYPES[self._frame.layout.dimension][kind](*self._at_node(kind, node))

    def __repr__(self) -> str:
        return f"<{self._count} states>"


class States(_ByNode, Rows[PathState]):
    """`states.displacement("B").uy` has a value for each state. It is padded as a field of the rows is."""

    def __init__(
        self, table: PaddedTable, row: Callable[..., PathState], frame: Frame, at_nodes: Callable[[], AtNodes]
    ) -> None:
        super().__init__(table, row)
        self._frame, self._at_nodes = frame, functools.cache(at_nodes)

    def _of_node(self, kind: int, node: int) -> Any:
        table = self._at_nodes()
        values = (table if is_traced(table) else np.asarray(table))[..., kind, :, node, :]
        values = values[..., : len(self)] if self._is_plain else values
        return VALUE_TYPES[self._frame.layout.dimension][kind](*(values[..., i, :] for i in range(values.shape[-2])))


def no_stresses(key: str) -> Any:
    raise ModelError(f"only a single state has a {key}: an envelope or a list of states has none.")


def along_states(
    frame: Frame, member: Array, distance: Float[Array, "*point"], fields: Callable[[Any], Any], rows: Any
) -> Float[Array, "field state *point"]:
    """`fields` gives those of this member alone, from one of the `rows`. Off the member the values are NaN."""
    xi = geometry.relative_position(distance.ravel(), geometry.lengths(frame)[member])
    values = map_in_groups(lambda row: fields(row).at(jnp.zeros(len(xi), int), xi), rows, _STATES_AT_ONCE)
    values = jnp.where((xi >= 0) & (xi <= 1), 1.0, jnp.nan) * values.swapaxes(0, 1)
    return values.reshape(*values.shape[:2], *distance.shape)


def at_nodes_of(state_in_row: Callable[[Counts], State], size: Counts, capacity: int) -> AtNodes:
    """For one design. A row beyond its `size` repeats the last before it is masked, so that derivatives stay finite."""

    def at_nodes(row: Counts) -> Array:
        state = state_in_row(jnp.minimum(row, size - 1))
        return jnp.where(row < size, jnp.stack([state.node_displacements, state.node_reactions]), jnp.nan)

    return jnp.moveaxis(jax.vmap(at_nodes)(jnp.arange(capacity)), 0, -1)

"""How the members' ends are joined to the nodes, and the numbers of the nodes' equations.

A node has a *slot* for each rigid-body motion, in its support's axes. If the frame warps, it also has one for each pair
of members that may pass through it in line. Whatever else an end can do is its *own*: the turn of a hinge or of a
semi-rigid joint, or the warping at a corner. That is condensed within the member, and adds no equation.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.contact import has_contact
from jaxbeam.assembly.direct.connectors import connector_nodes
from jaxbeam.assembly.dofs import IN_LINE, dof_map
from jaxbeam.assembly.links import arm_matrix
from jaxbeam.assembly.mechanism import may_twist_freely
from jaxbeam.elements.prismatic.member import AtEnds
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, Layout, joint_springs
from jaxbeam.model.geometry import rigid_arms
from jaxbeam.model.member import ENDS
from jaxbeam.model.support import DOFS
from jaxbeam.numerics.dense import matmul, total
from jaxbeam.numerics.frontal import banded_order, symmetric_matrix
from jaxbeam.numerics.segments import gathered, rows_by_owner, segment_sum

AtNodes = Float[Array, "slot node"]
Touched = Float[Array, "slot 2 member"]

_WARP = 6


class Numbering:
    """All of it that the layout decides."""

    def __init__(self, layout: Layout) -> None:
        dofs, self.warps = dof_map(layout), layout.warps
        self.ends, self.motions, nodes = dofs.ends.T, len(dofs.motions), len(layout.nodes)
        self.fixed: Bool[np.ndarray, "slot node"] = dofs.is_fixed
        exists = dofs.exists[:, : self.motions].T
        # The ends that may have a motion of their own, by its degree of freedom.
        self.own = np.pad(dofs.own_rotations.T, ((layout.dimension, int(self.warps)), (0, 0), (0, 0)))
        # A motion that a member does not feel needs no unknown.
        self.own &= ~layout.given("members", "bar") & (layout.twists | (np.arange(len(self.own)) != 3)[:, None, None])
        self.twists = layout.twists
        self.lanes = np.hstack([self.ends, connector_nodes(layout)])  # the nodes of the members, and of the connectors
        if self.warps:
            self.warp_is_held = np.array(layout.fixed)[:, _WARP]
            self.warp_is_sprung = layout.given("nodes", "springs.warp")
            is_freed = np.array([layout.given("members", f"warp_release.{end}") for end in ENDS])
            self.may_hold = ~is_freed & layout.twists
            self.may_pass = ~dofs.released.T & self.may_hold & layout.given("members", "Cw")
            degree, pairs = np.bincount(self.ends.ravel()), np.bincount(self.ends[self.may_pass], minlength=nodes) // 2
            self.warp_slots = np.where(self.warp_is_held, 1, np.where(self.warp_is_sprung, degree, pairs))
            has_slot = np.arange(max(1, self.warp_slots.max()))[:, None] < self.warp_slots
            exists, self.fixed = np.vstack([exists, has_slot]), np.vstack([self.fixed, has_slot & self.warp_is_held])
            self.own[_WARP] = (~(self.warp_is_held | self.warp_is_sprung)[self.ends] | is_freed) & layout.twists
        self.free, self.names = exists & ~self.fixed, np.minimum(np.arange(len(exists)), _WARP)
        self.may_twist_freely = may_twist_freely(layout)
        sprung = [layout.given("nodes", f"springs.{DOFS[layout.dimension][name]}") for name in self.names]
        self.is_sprung = self.free & np.array(sprung)

        order = banded_order(self.lanes.T, self.free.sum(0))
        node, slot = np.nonzero(self.free.T[order])
        self.unknowns = slot * nodes + order[node]  # where each equation lies among the slots
        self.equations = np.full(self.free.shape, -1)
        self.equations.flat[self.unknowns] = np.arange(len(self.unknowns))
        self.matrix = symmetric_matrix(
            len(self.unknowns), self.equations[:, self.lanes].reshape(-1, self.lanes.shape[1])
        )


numbering = functools.lru_cache(maxsize=16)(Numbering)


class Connectivity:
    """`spins` says whether the frame has a spin that nothing resists, if it may have one."""

    def __init__(self, frame: Frame, spins: Bool[Array, ""] | None = None) -> None:
        self.numbering = numbers = numbering(frame.layout)
        nodes, space = frame.nodes, frame.layout.dimension == 3
        self.axes = geometry.direction_cosines(frame)
        self._supports = geometry.support_axes(frame).transpose(1, 2, 0) if "angle" in nodes else None
        turn = self.axes[:, :, None]
        if self._supports is not None:
            turn = total(turn[:, i, None] * gathered(self._supports[i], numbers.ends) for i in range(3))
        self._turn = jnp.broadcast_to(turn, (3, 3, *numbers.ends.shape))
        # The slots in which the stiffness may be singular. A node on a link or an arm may turn about that.
        self.singular: Any = np.ones(len(numbers.names), bool) if has_contact(frame.layout) else None
        spins = jnp.array(True) if not frame.layout.fields.isdisjoint(("link", "offsets")) else spins
        if self.singular is None and spins is not None and numbers.may_twist_freely:
            self.singular = spins & (numbers.names >= 3) & (numbers.names < _WARP)
        self.extent: Any = None if self.singular is None else geometry.extent(frame)
        self.arms = rigid_arms(frame)  # in local axes
        if self.arms is not None:
            count = frame.layout.dimension
            self.arms = matmul(self.axes[:count, :count], self.arms)

        self._is_used = numbers.free | numbers.fixed
        self.own, self.own_springs = numbers.own, np.zeros(numbers.own.shape)
        if frame.layout.semi_rigid.any():
            self.own_springs = (np.arange(len(self.own)) % 6 >= 2 + 2 * space)[:, None, None] * joint_springs(frame).T
        if numbers.warps:
            self._warp = self._warp_slots()
            self.own = jnp.asarray(self.own).at[_WARP].set(~self._warp.any(0) & numbers.twists)
            self._is_used = jnp.asarray(self._is_used).at[_WARP:].set(self.at_nodes(self._warp.astype(float)) > 0)
        self.springs: Any = self.by_slot(frame, "springs")
        if "one_way" in frame.layout.fields:  # those are connectors
            self.springs = jnp.where(self.by_slot(frame, "one_way") == 0, self.springs, 0.0)
        if numbers.warps:
            # An idle slot is held by a spring, which nothing strains.
            self.springs = jnp.where(numbers.free & ~self._is_used, 1.0, 0.0 if self.springs is None else self.springs)

    def by_slot(self, frame: Frame, field: str) -> AtNodes | None:
        """The springs or the settlements, if there are any."""
        columns = [f"{field}.{DOFS[frame.layout.dimension][name]}" for name in self.numbering.names]
        if not any(column in frame.nodes for column in columns):
            return None
        return jnp.stack([frame.nodes[column] for column in columns]) * self._is_used

    def _warp_slots(self) -> Bool[Array, "slot 2 member"]:
        """The slot of each end, if it has one. Of ends in line the first takes a slot, and the other follows it."""
        numbers, nodes = self.numbering, self.numbering.ends.T.ravel()
        beside = rows_by_owner(nodes, len(numbers.warp_slots))[:, nodes]
        outwards = (self.axes[0, ..., None] * (numbers.may_pass.T * np.array([1, -1]))).reshape(3, -1)
        is_opposite = total(gathered(outwards, beside) * outwards[:, None]) < IN_LINE - 1
        is_self = beside == np.arange(len(nodes))
        leader = jnp.argmax(is_opposite | is_self, axis=0)
        is_joined = (
            is_opposite.any(0) | (numbers.warp_is_sprung | numbers.warp_is_held)[nodes] & numbers.may_hold.T.ravel()
        )
        leads = gathered(1 * (is_joined & (leader == is_self.argmax(0))), beside)
        slot = (leads * (np.arange(len(beside))[:, None] < leader)).sum(0) * ~numbers.warp_is_held[nodes]
        slots = np.arange(len(numbers.free) - _WARP)[:, None]
        return ((slot == slots) & is_joined & (slots < numbers.warp_slots[nodes])).reshape(len(slots), -1, 2).mT

    def touched(self, values: AtNodes, ends: Int[np.ndarray, "2 lane"] | None = None) -> Touched:
        """At the members' ends, or at these."""
        return gathered(values, self.numbering.ends if ends is None else ends)

    def at_nodes(self, values: Touched, ends: Int[np.ndarray, "2 lane"] | None = None) -> AtNodes:
        """The transpose of `touched`."""
        ends = self.numbering.ends if ends is None else ends
        return segment_sum(values.reshape(len(values), -1), ends.ravel(), self.numbering.free.shape[1])

    def to_local(self, values: Touched) -> AtEnds:
        rows = [total(self._turn[:, i] * values[first + i] for i in range(3)) for first in self._triples]
        local = jnp.concatenate(rows + ([(self._warp * values[_WARP:]).sum(0)[None]] if self.numbering.warps else []))
        if self.arms is None:
            return local
        axes = len(self.arms)
        return local.at[:axes].add((arm_matrix(self.arms) * local[axes : self.numbering.motions]).sum(1))

    def from_local(self, values: Float[Array, "... dof 2 member"]) -> Float[Array, "... slot 2 member"]:
        """The transpose of `to_local`."""
        if self.arms is not None:
            axes = len(self.arms)
            moments = (arm_matrix(self.arms) * values[..., :axes, None, :, :]).sum(-4)
            values = values.at[..., axes : self.numbering.motions, :, :].add(moments)
        each = jnp.split(values, values.shape[-3], axis=-3)
        rows = [total(self._turn[i] * each[first + i] for i in range(3)) for first in self._triples]
        return jnp.concatenate(rows + ([self._warp * each[_WARP]] if self.numbering.warps else []), axis=-3)

    @property
    def _triples(self) -> range:
        """In a plane the rotation stands where z would, and is turned like it."""
        return range(0, self.numbering.motions, 3)

    def turned(self, values: Float[Array, "dof node"], *, to_global: bool) -> Float[Array, "dof node"]:
        """From the supports' axes to the global ones, or back."""
        if self._supports is None:
            return values
        axes = self._supports if to_global else self._supports.swapaxes(0, 1)
        rows = [total(axes[:, i] * values[first + i] for i in range(3)) for first in self._triples]
        return jnp.concatenate([*rows, values[self.numbering.motions :]])

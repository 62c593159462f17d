"""The state of a frame that shooting has solved, with forces and displacements anywhere along its members."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbeam.assembly.balance import is_balanced
from jaxbeam.assembly.dofs import with_rate_of_twist
from jaxbeam.assembly.follower_loads import has_dead_loads_only
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Station, Unknowns, joint_residual, residual
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.assembly.shooting.tangent_transfer import rod_jacobian
from jaxbeam.elements.loaded_member import SAME_POSITION, LoadedMember
from jaxbeam.elements.propagation import Segment, propagate
from jaxbeam.elements.rod import Interval
from jaxbeam.model.frame import Frame
from jaxbeam.numerics.arrays import Counts, Lanes, Number, divide, leading, tree_take, tree_where
from jaxbeam.numerics.implicit import known_value
from jaxbeam.numerics.loops import Index, bounded_scan
from jaxbeam.numerics.taylor import horner
from jaxbeam.results.state import State
from jaxbeam.results.status import has_numbers, nan_if_failed
from jaxbeam.runtime.adjoints import implicit_root_in_lanes

_NEAR = 1e-3  # a segment that serves only for the derivatives at its start
_NODES = np.polynomial.chebyshev.chebpts2(9)

Field = Callable[[Lanes], Lanes]


class _Location(NamedTuple):
    """Where a cross-section lies in its member."""

    xi: Lanes
    piece: Counts
    interval: Counts


class ShootingFields(eqx.Module):
    """The states at the intervals' starts, from which the rest follows. A position runs from 0 to 1 along a member."""

    beam: LoadedMember
    starts: Float[Array, "interval row *columns member"]
    end: Float[Array, "row *columns member"]
    mesh: Mesh

    @property
    def detail(self) -> int:
        return int(np.asarray(self.mesh.intervals).max())

    def for_sampling(self) -> tuple[Self, int]:
        return self, len(self.starts) if self.beam.section.foundation is not None else 4

    def of_members(self, members: Int[ArrayLike, " chosen"]) -> Self:
        return jax.tree.map(lambda a: jnp.take(a, members, axis=-1, mode="clip"), self)

    def divided(self, size: Float[Array, "*batch"]) -> Self:
        """A mode is the second column."""
        size = size[..., None, None]
        starts, end = self.starts.at[..., 1, :].divide(size[..., None]), self.end.at[..., 1, :].divide(size)
        return dataclasses.replace(self, starts=starts, end=end)

    def ends(self) -> tuple[Any, Any]:
        """The values just inside the start and the end of every member."""
        beam, zero = self.beam, jnp.zeros_like(self.beam.length)
        start, end = beam.inside_ends(beam.state_at(self.starts[0], zero), beam.state_at(self.end, zero + 1.0))
        return beam.values(start, zero), beam.values(end, zero + 1.0)

    def along(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Any:
        """The values at any points: just beyond a point load, unless it is on the member's end."""
        return tree_take(self.beam, (..., member)).values(self.states(member, xi), xi)

    def states(self, member: Int[Array, " point"], xi: Float[Array, " point"]) -> Any:
        """The same in the theory's own form."""
        beam, intervals = tree_take(self.beam, (..., member)), self.mesh.intervals[member]
        index = jnp.clip(jnp.floor(jnp.nan_to_num(xi) * intervals).astype(int), 0, intervals - 1)
        return self._state_at(member, _Location(xi, beam.breaks_before(xi, inclusive=xi < 1), index))

    def extremes(self) -> tuple[Any, Any]:
        """The highest and the lowest of each field in every member."""
        values, locations = _search(lax.stop_gradient(self))
        highest, lowest = known_value(lambda given: given[0].at_extremes(given[1]), values, (self, locations))
        return self.beam.kinds(*highest), self.beam.kinds(*lowest)

    def at_extremes(self, locations: _Location) -> Float[Array, "2 field member"]:
        """The values at the spots that the search found, with the derivatives of extremes."""
        shape = locations.xi.shape
        member = jnp.broadcast_to(jnp.arange(shape[-1]), shape).ravel()
        which = jnp.broadcast_to(jnp.arange(shape[1])[:, None], shape).ravel()
        beam, (xi, piece, index) = tree_take(self.beam, (..., member)), (a.ravel() for a in locations)

        # An extreme at the edge of a piece moves with that edge.
        low = beam.break_position(piece - 1)
        high = jnp.where(piece < beam.breaks_before(1.0, inclusive=True), beam.break_position(piece), 1.0)
        at_low, at_high = xi <= low + SAME_POSITION, xi >= high - SAME_POSITION
        xi = jnp.where(at_low, low, jnp.where(at_high, high, xi))
        state = self._state_at(member, _Location(xi, piece, index))
        near = beam.expand(state, piece, xi, jnp.full_like(xi, _NEAR), order=2)
        value, slope, curvature = _with_derivatives(_field(beam, near, xi, _NEAR, which), jnp.zeros_like(xi))
        # One inside a piece moves as its slope changes. This term is zero, and so is its first derivative.
        drift = divide((slope - lax.stop_gradient(slope)) ** 2, 2 * lax.stop_gradient(curvature) * ~(at_low | at_high))
        return (value - drift).reshape(shape)

    def _state_at(self, member: Int[Array, " point"], location: _Location) -> Any:
        beam, start = tree_take(self.beam, (..., member)), location.interval / self.mesh.intervals[member]
        interval = Interval(start, location.xi, beam.breaks_before(start), location.piece, self.mesh.segments[member])
        state = beam.state_at(jnp.moveaxis(self.starts[location.interval, ..., member], 0, -1), start)
        return propagate(beam, state, interval, reverse_mode=True)[0]


def _field(beam: LoadedMember, expansion: Any, xi: Lanes, dxi: Lanes | float, which: Counts) -> Field:
    """Field number `which`, as a function of the fraction of a segment."""

    def field(at: Lanes) -> Lanes:
        values = beam.values_within(expansion, at, xi + at * dxi)
        return lax.select_n(jnp.broadcast_to(which, at.shape).astype(jnp.int32), *values)

    return field


def _interpolated_fields(beam: LoadedMember, segment: Segment) -> Field:
    """Polynomials through the fields, for rods in space, whose own take many times as long to differentiate."""
    at = jnp.zeros_like(segment.xi) + (_NODES[:, None] + 1) / 2
    values = jnp.stack(beam.values_within(segment.expansion, at, segment.xi + at * segment.dxi), axis=1)
    series = jnp.tensordot(np.linalg.inv(np.vander(_NODES, increasing=True)), values, 1)
    return lambda at: horner(series[:, None], 2 * at - 1)


def _with_derivatives(field: Field, at: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    one = jnp.ones_like(at)
    (value, slope), (_, curvature) = jax.jvp(lambda at: jax.jvp(field, (at,), (one,)), (at,), (one,))
    return value, slope, curvature


def _search(fields: ShootingFields) -> tuple[Lanes, _Location]:
    """The highest and the lowest of each field, and where they are, in arrays of the shape (2, field, member).

    Newton's method looks for the stationary points of each segment's polynomials from several starts.
    """
    beam, mesh = fields.beam, fields.mesh
    shape = (2, len(beam.kinds._fields), len(beam.length))
    # The last two candidates are the segment's ends, and stay there.
    starts = jnp.broadcast_to(jnp.append(jnp.linspace(0, 1, 7), jnp.arange(2))[:, None, None], (9, *shape[1:]))
    moves = leading(jnp.arange(9) < 7, starts)
    which = jnp.arange(shape[1])[:, None]

    def visit(best: tuple[Lanes, _Location], index: Index, start: Station) -> tuple[tuple[Lanes, _Location], None]:
        def observe(best: tuple[Lanes, _Location], segment: Segment) -> tuple[Lanes, _Location]:
            field = _field(beam, segment.expansion, segment.xi, segment.dxi, which)
            guide = field if beam.dimension == 2 else _interpolated_fields(beam, segment)

            def polish(_: int, state: tuple[Lanes, Lanes, Lanes]) -> tuple[Lanes, Lanes, Lanes]:
                at = state[0]
                value, slope, curvature = _with_derivatives(guide, at)
                return jnp.where(moves, jnp.clip(at - divide(slope, curvature), 0, 1), at), at, value

            _, at, value = lax.fori_loop(0, 8, polish, (starts, starts, starts))
            value = value if guide is field else field(at)
            signed = jnp.stack([value, -value], axis=1)
            at = jnp.take_along_axis(at[:, None], signed.argmax(axis=0)[None], axis=0)[0]
            location = _Location(segment.xi + at * segment.dxi, segment.piece, index)
            return tree_where((signed.max(axis=0) > best[0]) & (segment.dxi > 0), (signed.max(axis=0), location), best)

        interval = beam.interval(index, *mesh)
        return propagate(beam, beam.state_at(start, interval.start), interval, observe, best)[1], None

    nowhere = jnp.full(shape, -jnp.inf), _Location(jnp.zeros(shape), jnp.zeros(shape, int), jnp.zeros(shape, int))
    rows = fields.starts
    signed, locations = bounded_scan(mesh.intervals, visit, nowhere, rows, length=len(rows))[0]
    return 0.0 + signed * leading(np.array([1.0, -1.0]), signed), locations


def state_at_root(
    frame: Frame, status: Int[Array, ""], structure: Structure, root: Unknowns, mesh: Mesh, *, judged: bool
) -> State:
    """The state at a root, with derivatives. `judged` says that the search has counted its unstable modes."""
    mesh = mesh.where(has_numbers(status))
    unknowns = implicit_root_in_lanes(residual, rod_jacobian, len(frame.layout.members), root, (structure, mesh))
    return state_of(frame, status, structure, unknowns, mesh, judged=judged)


def joints_balance(frame: Frame, structure: Structure, unknowns: Unknowns, factor: Number = 1.0) -> Bool[Array, ""]:
    """The structure's loads are those of the load `factor`."""
    structure, unknowns = jax.lax.stop_gradient((structure, unknowns))
    layout, joints, ends = frame.layout, structure.connections, jnp.stack(jnp.split(unknowns.end_forces, 2))
    residuals = jnp.where(joints.held_by_contact(layout), 0.0, joint_residual(structure, unknowns)[1])
    turns, carried = joints.is_rotation(layout), tuple(jnp.split(ends, [layout.dimension], axis=1))
    return is_balanced(frame, (residuals[~turns], residuals[turns]), carried, factor)


def state_of(
    frame: Frame, status: Int[Array, ""], structure: Structure, unknowns: Unknowns, mesh: Mesh, *, judged: bool
) -> State:
    at_nodes = structure.connections.node_displacements(frame.layout, unknowns.free)
    at_supports = structure.connections.reactions(frame.layout, unknowns.free, unknowns.end_forces)
    fields = ShootingFields(cast(LoadedMember, structure.rod), unknowns.starts, unknowns.end, mesh)
    if frame.layout.dimension == 3:
        at_nodes = with_rate_of_twist(frame, at_nodes, jnp.stack([end.warp for end in fields.ends()]))
    return State(
        status=status,
        frame=frame,
        node_displacements=nan_if_failed(status) * at_nodes,
        fields=fields,
        node_reactions=nan_if_failed(status) * at_supports,
        conservative=has_dead_loads_only(frame) if judged else None,
    )


def is_unstable(frame: Frame, sign_count: Int[Array, ""]) -> Bool[Array, ""]:
    # Under follower loads the tangent is not symmetric, and only the sign of its determinant has a meaning.
    return jnp.where(has_dead_loads_only(frame), sign_count > 0, sign_count % 2 == 1)

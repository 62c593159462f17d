"""A time history at large displacements: its start, and how its record is read."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.equations_of_motion import EquationsOfMotion, PartState, Unknowns
from jaxbeam.assembly.moving_parts import Members, Nodes, moving_parts
from jaxbeam.assembly.ritz.fields import support_reactions
from jaxbeam.assembly.ritz.forced import Columns, Damping
from jaxbeam.assembly.ritz.system import Resolution
from jaxbeam.assembly.series_fields import SeriesFields, as_drawn
from jaxbeam.elements.dynamic_rod import Kinematics
from jaxbeam.elements.elastica.linearised import within
from jaxbeam.elements.prismatic.pieces import piece_counts
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.model.frame import Frame, Layout, has_mass, members_at_once
from jaxbeam.numerics import attitudes, rotations
from jaxbeam.numerics.arrays import divide, tree_take
from jaxbeam.numerics.collocation import tableau
from jaxbeam.numerics.implicit import known_value, without_tangents
from jaxbeam.numerics.loops import batch_max
from jaxbeam.numerics.segments import rows_by_owner
from jaxbeam.results.envelope import Visit
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.state import Shape
from jaxbeam.results.status import Status, first_failure, has_numbers
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.dynamics.excitation import Excitation, are_valid_times
from jaxbeam.solvers.dynamics.time_stepping import RAMP, Problem, Record, Scales, held_slots, march, replayed

_TAIL = 4.0  # the displacement of a member's last terms, over the tolerance. Those beyond have far less.
_CLOSING_ROUNDS = 12
_STEPS_AT_ONCE = 16  # in the search for peaks


class RodSettings(NamedTuple):
    columns: Columns
    resolution: Resolution
    capacity: int
    tolerance: float


class Checks(NamedTuple):
    reached: Float[Array, ""]
    tails: Float[Array, " member"]


def record_width(layout: Layout, resolution: Resolution) -> int:
    """About the numbers that a step leaves."""
    pieces = piece_counts(layout, np.full(len(layout.members), resolution.intervals)).max()
    return 4 * int(
        len(dof_map(layout).free) + len(layout.members) * 2 * (layout.dimension - 1) * (pieces * resolution.terms + 2)
    )


class Instant(NamedTuple):
    """The coordinates. Those of a few reported times carry their values, so that a sweep need not keep the record."""

    time: Float[Array, "*time"]
    values: tuple[Float[Array, "*time value"], Float[Array, "*time value"]] | None = None


class RodMotion(eqx.Module):
    """A `Motion`."""

    frame: Frame
    problem: Problem
    record: Record

    def at(self, times: Float[Array, " time"]) -> Instant:
        return Instant(times)

    def with_values(self, times: Float[Array, " time"]) -> Instant:
        return Instant(times, jax.vmap(lambda time: self._values(Instant(time), slice(None)))(times))

    def _values(self, instant: Instant, columns: Any) -> tuple[Array, Array]:
        """Those of the record's columns, and their rates. Within the ramp they are those just after it."""
        if instant.values is not None:
            return tree_take(instant.values, columns)
        (count, schedule, values), ramped = self.record, lax.stop_gradient(self.problem.span[1])
        time = instant.time + lax.stop_gradient(jnp.maximum(instant.time, ramped * (1 + 1e-9)) - instant.time)
        starts = jnp.where(np.arange(len(schedule)) < count, schedule[:, 0], jnp.inf)
        step = jnp.maximum(jnp.searchsorted(starts, time, side="right") - 1, 0)
        (start, length, is_radau), stages = schedule[step], np.arange(4).reshape(4, *[1] * np.ndim(columns))
        rows, method = (
            values[step] if isinstance(columns, slice) else values[step, stages, columns],
            tableau(is_radau > 0),
        )
        weights, rates = jax.jvp(lambda time: method.weights((time - start) / length), (time,), (jnp.ones_like(time),))
        return rows[0] + jnp.tensordot(weights, rows[1:], 1), jnp.tensordot(rates, rows[1:], 1)

    def energy(self, coordinates: Instant) -> Array:
        return self._values(coordinates, self.record.values.shape[-1] - 1)[0]

    def at_node(self, coordinates: Instant, kind: int, node: Array) -> Float[Array, " dof"]:
        equations, layout = self.problem.equations, self.frame.layout
        dofs, nodes, joints = dof_map(layout), cast(Nodes, equations.parts[1]), equations.parts[0].joints
        slots, rates = self._values(coordinates, nodes.outer)
        moved = joints.motion(np.arange(len(layout.nodes)), slots)[:, node]
        if kind:
            held, size = held_slots(equations), joints.space and joints.space.warping_length
            levers = np.ones(len(dofs.names)) if size is None else jnp.where(dofs.names == 6, size, 1.0)
            lacking = (
                jnp.zeros(dofs.fixed.size)
                .at[held]
                .set(self._values(coordinates, len(equations.free) + np.arange(len(held)))[0])
            )
            stretch = (slots - nodes.settle + self._internal * rates).T / levers
            forces = support_reactions(self.frame, (lacking.reshape(dofs.fixed.shape) * levers).ravel(), stretch)[
                :, node
            ]
            return forces.at[3:6].set(rotations.change_of(-moved[3:], forces[3:6])) if dofs.space else forces
        if not dofs.space:
            return moved
        end = jnp.asarray(rows_by_owner(dofs.ends.ravel(), len(layout.nodes))[0])[node]
        warp = self.reader(end[None] // 2)(coordinates).along(jnp.zeros(1, int), 1.0 * (end[None] % 2)).warp
        is_held = (np.array(layout.fixed)[:, 6] | (self.frame.nodes["springs.warp"] > 0)) & (not layout.warps)
        return jnp.append(moved, jnp.where((end < 0) | is_held[node], 0.0, warp))

    @property
    def _internal(self) -> Any:
        stiffness = self.problem.equations.damping.stiffness
        return 0.0 if stiffness is None else stiffness

    def reader(self, members: Int[Array, " chosen"]) -> Callable[[Instant], SeriesFields]:
        part, places = cast(Members, self.problem.equations.parts[0]), self.problem.equations.places[0]
        rod, free, loads = tree_take((part.rod, part.free, part.properties.loads), (..., members))
        own = jnp.asarray(places[len(part.outer) :][: part.inner])[:, members]

        def deformed(outer: Array, inner: Array) -> tuple:
            return rod.deformed(part.joints.ends(outer)[0][..., members], inner)[:3]

        def read(instant: Instant) -> SeriesFields:
            factors, (values, rates) = (
                self.problem.factors(jnp.maximum(instant.time, self.problem.span[1]))[0],
                zip(self._values(instant, part.outer), self._values(instant, own), strict=True),
            )
            (move, turn, strains), (*_, straining) = jax.jvp(deformed, values, rates)
            elastic = (
                strains
                if free is None
                else jax.tree.map(lambda a, b: a - jnp.tensordot(factors[: len(b)], b, 1), strains, free)
            )
            resultants = jax.tree.map(
                lambda k, a, rate: k * (a + self._internal * rate), rod.rigidities, elastic, straining
            )
            couples = 0 * strains.curvature
            if loads is not None:
                couples = loads.turned(turn.reshape(len(turn), -1, len(members)), factors)[1].reshape(
                    couples.shape
                ) * divide(1.0, rod.weights)
                couples = rod.local(couples)
            series = rod.values(move, turn, strains, resultants, couples)
            return SeriesFields(Division(rod.start.T, rod.dxi.T), as_drawn(self.frame, series, members))

        return read

    def sampler(self, member: Array, stations: np.ndarray) -> Callable[[Instant], Array]:
        read = self.reader(member[None])
        return lambda instant: read(instant).at_stations(stations)

    def sweeper(self, *, of_forces: bool) -> Callable[[Visit, Any], Any]:
        count, (_, ramped, end) = self.record.count, self.problem.span
        fractions = (np.arange(3)[:, None, None] / 2 + np.arange(2)[:, None]) / 2 * (1 - 2e-9) + 1e-9

        def sweep(visit: Visit, best: Any) -> Any:
            def some(done: Array, best: Any) -> Any:
                start, length, _ = self.record.schedule[
                    jnp.minimum(done * _STEPS_AT_ONCE + np.arange(_STEPS_AT_ONCE), count - 1)
                ].T
                times = jnp.where(
                    start + length > 1.01 * ramped, jnp.clip(start + length * fractions, 0, end), 0.0
                ).reshape(3, -1)
                return visit(best, Instant(times), times)

            return lax.fori_loop(0, (batch_max(count) - 1) // _STEPS_AT_ONCE + 1, some, best)

        return sweep


@compiled_in_chunks(members_at_once(16))
def rod_history(
    frame: Frame,
    status: Int[Array, ""],
    times: Float[Array, " time"],
    excitation: Excitation,
    damping: Damping,
    initial: tuple[Shape | None, Shape | None],
    *,
    settings: RodSettings,
) -> tuple[TimeHistory, Checks]:
    equations = EquationsOfMotion(
        moving_parts(frame, settings.resolution, settings.columns), damping, settings.columns.ground
    )
    is_valid = damping.is_valid & excitation.is_valid & are_valid_times(times) & has_mass(frame)
    given = ((~has_numbers(shape.status), shape.status) for shape in initial if shape is not None)
    status = first_failure(status, *given, (~is_valid, Status.INVALID_MODEL))
    end = lax.stop_gradient(jnp.where(times[-1] > 0, times[-1], 1e-30))
    # The ramp is centred on time 0, so that the loads are not late. Velocities would then be early.
    span = end * jnp.array([0, RAMP, 1] if initial[1] is not None else [-RAMP / 2, RAMP / 2, 1])
    constant = jnp.eye(settings.columns.grouping.count + len(settings.columns.ground))[0]
    start, states, forces, held = _start(frame, equations, *initial, constant, 1 / end)
    problem = Problem(equations, excitation, start, states, held, span)
    record, status, reached, greatest = without_tangents(
        lambda: march(problem, forces, status, settings.capacity, settings.tolerance)
    )

    part = cast(Members, equations.parts[0])
    tails = part.rod.series(greatest[equations.places[0][len(part.outer) :][: part.inner]])[0][:, :, -2:].max((0, 1, 2))
    status = first_failure(status, (~(tails.max() <= _TAIL * settings.tolerance), Status.UNRESOLVED))
    record = record._replace(values=known_value(replayed, record.values, (problem, record)))
    motion = RodMotion(frame, problem, record)
    reported = motion.with_values(times) if 4 * len(times) <= settings.capacity else motion.at(times)
    result = TimeHistory(status, frame, times, times[-1], motion, reported, tails.max() / _TAIL, None)
    return result, Checks(reached, tails)


def _start(
    frame: Frame,
    equations: EquationsOfMotion,
    state: Shape | None,
    velocities: Shape | None,
    factors: Array,
    rate: Array,
) -> tuple[Unknowns, tuple[PartState, ...], tuple[Kinematics, ...], Unknowns | None]:
    """The unknowns, the parts' states and forces, and what holds the frame there beside the constant loads."""
    start = (
        jnp.zeros(len(equations.free))
        if state is None
        else _closed(equations, _fitted(frame, equations, state, factors), rate)
    )
    states, forces, held = [], [], []
    moving = (
        [None, None]
        if velocities is None
        else [_at_points(frame, equations, velocities), velocities.node_displacements[:, None]]
    )
    for part, (unknowns, _), given in zip(equations.parts, equations.split(start), [*moving, None], strict=False):
        at, backwards = jax.vjp(part.kinematics, unknowns)
        rest, axes = jax.tree.map(jnp.zeros_like, at), len(at.move)
        move, turn = rest.move, rest.turn[: 2 * axes - 3]
        if given is not None:
            if not isinstance(given, jax.Array):
                given = jnp.stack([getattr(given, name) for name in given._fields if name[0] in "ur"])
            move, turn = jnp.split(given[: 3 * axes - 3].reshape(-1, *move.shape[1:]), [axes])
            turn = attitudes.spin(*jax.jvp(attitudes.of_vector, (attitudes.as_vector(at.turn),), (turn,)))
        states.append(PartState(move, turn, at.strain, at.tie, rest.strain))
        forces.append(rest._replace(strain=part.properties.stiffness * at.strain))
        held.append(backwards(equations.loaded(part, forces[-1], at.turn, factors))[0])
    return start, tuple(states), tuple(forces), None if state is None else equations.gathered(held)


def _at_points(frame: Frame, equations: EquationsOfMotion, shape: Shape) -> Any:
    """Its values at the rods' points, in the principal axes."""
    rod = cast(Members, equations.parts[0]).rod
    xi = rod.start[:, None] + rod.dxi[:, None] * within(rod.basis.points)[:, None]
    values = shape.fields.along(jnp.tile(jnp.arange(xi.shape[-1]), xi[..., 0].size), xi.ravel())
    values = type(values)(*(a.reshape(xi.shape) for a in values))
    return values.turned(frame.members["drawn"]) if "drawn" in frame.members else values


def _fitted(frame: Frame, equations: EquationsOfMotion, state: Shape, factors: Array) -> Unknowns:
    (members, nodes), layout, dofs = (
        cast(tuple[Members, Nodes], equations.parts[:2]),
        frame.layout,
        dof_map(frame.layout),
    )
    joints, count = members.joints, len(dofs.motions)
    ends = jnp.array([[getattr(end, name) for name in end._fields if name[0] in "urw"] for end in state.fields.ends()])
    moved = state.node_displacements[:count]
    if joints.space is None:
        slots = moved if joints.axes is None else (joints.axes * moved[:, None]).sum(0)
        own = ends[:, 2:]
    else:
        slots, touched = joints.space.located(layout, moved, jnp.concatenate(ends[:, :6]))
        own = touched[-3:].swapaxes(0, 1)
        if joints.space.warping is not None:
            shares = (joints.space.warping > 0) * 1.0
            totals = (jnp.zeros_like(slots[6:]).at[:, layout.end_nodes].add(a) for a in (shares * ends[:, 6], shares))
            slots = slots.at[6:].set(joints.space.warping_length * divide(*totals))
    given = jnp.concatenate([slots.T.ravel(), own.transpose(2, 0, 1).ravel()])[: len(dofs.free)]
    settled = jnp.pad((nodes.settle.T * dofs.fixed).ravel(), (0, len(dofs.free) - dofs.fixed.size))
    outer = jnp.where(dofs.free, given, settled)
    free = members.free and jax.tree.map(lambda a: jnp.tensordot(factors[: len(a)], a, 1), members.free)
    inner = members.rod.unknowns_of(_at_points(frame, equations, state), ends[0, layout.dimension : count], free)
    return jnp.pad(jnp.concatenate([outer, inner.ravel()]), (0, len(equations.free) - len(outer) - inner.size))


def _closed(equations: EquationsOfMotion, fitted: Unknowns, rate: Array) -> Unknowns:
    """The nearest unknowns, in strain energy, that meet the ties. A state of linear theory is far from meeting them."""
    targets = [part.kinematics(at) for part, (at, _) in zip(equations.parts, equations.split(fitted), strict=True)]

    def residual(unknowns: Unknowns) -> Unknowns:
        rows = []
        for part, (own, multipliers), target in zip(equations.parts, equations.split(unknowns), targets, strict=True):
            (at, backwards), (mass, _, stiffness, is_tied, *_) = jax.vjp(part.kinematics, own), part.properties
            forces = Kinematics(
                rate**2 * mass * (at.move - target.move),
                0 * at.turn,
                stiffness * (at.strain - target.strain),
                multipliers,
            )
            rows.append(jnp.concatenate([*backwards(forces), jnp.where(is_tied, at.tie, multipliers)]))
        return equations.gathered(rows)

    fixed, first = lax.stop_gradient((equations, fitted))
    matrices = fixed.matrices(first, tuple(jax.tree.map(jnp.zeros_like, targets)), None)
    matrix = fixed.factorised(tuple(each._replace(damping=0 * each.damping) for each in matrices), rate[None])
    closed = lax.fori_loop(
        0, _CLOSING_ROUNDS, lambda _, at: at - fixed.solve(matrix, residual(at)[:, None])[:, 0], fitted
    )
    return closed * ~Scales.of(equations).is_multiplier

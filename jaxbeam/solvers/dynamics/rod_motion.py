"""How the record of a history at large displacements is read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.ritz.fields import support_reactions
from jaxbeam.assembly.series_fields import SeriesFields, as_drawn
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.model.frame import Frame
from jaxbeam.numerics import rotations
from jaxbeam.numerics.arrays import divide, tree_take
from jaxbeam.numerics.collocation import tableau
from jaxbeam.numerics.loops import batch_max
from jaxbeam.numerics.segments import rows_by_owner
from jaxbeam.results.envelope import Visit
from jaxbeam.solvers.dynamics.time_stepping import Problem, Record, held_slots

_STEPS_AT_ONCE = 16  # in the search for peaks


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
        rows = values[step] if isinstance(columns, slice) else values[step, stages, columns]
        method = tableau(is_radau > 0)
        weights, rates = jax.jvp(lambda time: method.weights((time - start) / length), (time,), (jnp.ones_like(time),))
        return rows[0] + jnp.tensordot(weights, rows[1:], 1), jnp.tensordot(rates, rows[1:], 1)

    def energy(self, coordinates: Instant) -> Array:
        return self._values(coordinates, self.record.values.shape[-1] - 1)[0]

    def at_node(self, coordinates: Instant, kind: int, node: Array) -> Float[Array, " dof"]:
        equations, layout = self.problem.equations, self.frame.layout
        dofs, nodes, joints = dof_map(layout), equations.nodes, equations.members.joints
        slots, rates = self._values(coordinates, nodes.outer)
        moved = joints.motion(np.arange(len(layout.nodes)), slots)[:, node]
        if kind:
            held, size = held_slots(equations), joints.space and joints.space.warping_length
            levers = np.ones(len(dofs.names)) if size is None else jnp.where(dofs.names == 6, size, 1.0)
            recorded = self._values(coordinates, len(equations.free) + np.arange(len(held)))[0]
            lacking = jnp.zeros(dofs.fixed.size).at[held].set(recorded).reshape(dofs.fixed.shape) * levers
            stretch = (slots - nodes.settle + self._internal * rates).T / levers
            forces = support_reactions(self.frame, lacking.ravel(), stretch)[:, node]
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
        part, places = self.problem.equations.members, self.problem.equations.places[0]
        rod, free, loads = tree_take((part.rod, part.free, part.properties.loads), (..., members))
        own = jnp.asarray(places[len(part.outer) :][: part.inner])[:, members]

        def deformed(outer: Array, inner: Array) -> tuple:
            return rod.deformed(part.joints.ends(outer)[0][..., members], inner)[:3]

        def read(instant: Instant) -> SeriesFields:
            factors = self.problem.factors(jnp.maximum(instant.time, self.problem.span[1]))[0]
            values, rates = zip(self._values(instant, part.outer), self._values(instant, own), strict=True)
            (move, turn, strains), (*_, straining) = jax.jvp(deformed, values, rates)
            felt = jax.tree.map(lambda strain, rate: strain + self._internal * rate, strains, straining)
            if free is not None:
                felt = jax.tree.map(lambda a, heat: a - jnp.tensordot(factors[: len(heat)], heat, 1), felt, free)
            resultants, couples = jax.tree.map(jnp.multiply, rod.rigidities, felt), 0 * strains.curvature
            if loads is not None:
                weighted = loads.turned(turn.reshape(len(turn), -1, len(members)), factors)[1]
                couples = rod.local(weighted.reshape(couples.shape) * divide(1.0, rod.weights))
            series = rod.values(move, turn, strains, resultants, couples)
            return SeriesFields(Division(rod.start.T, rod.dxi.T), as_drawn(self.frame, series, members))

        return read

    def sampler(self, member: Array, stations: np.ndarray) -> Callable[[Instant], Array]:
        read = self.reader(member[None])
        return lambda instant: read(instant).at_stations(stations)

    def sweeper(self, *, of_forces: bool) -> Callable[[Visit, Any], Any]:
        count, (_, ramped, end) = self.record.steps, self.problem.span
        fractions = (np.arange(3)[:, None, None] / 2 + np.arange(2)[:, None]) / 2 * (1 - 2e-9) + 1e-9

        def sweep(visit: Visit, best: Any) -> Any:
            def some(done: Array, best: Any) -> Any:
                steps = jnp.minimum(done * _STEPS_AT_ONCE + np.arange(_STEPS_AT_ONCE), count - 1)
                start, length, _ = self.record.schedule[steps].T
                within = jnp.clip(start + length * fractions, 0, end)
                times = jnp.where(start + length > 1.01 * ramped, within, 0.0).reshape(3, -1)
                return visit(best, Instant(times), times)

            return lax.fori_loop(0, (batch_max(count) - 1) // _STEPS_AT_ONCE + 1, some, best)

        return sweep

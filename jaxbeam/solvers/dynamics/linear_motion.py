"""How a linear history is read: at nodes, along members, and in the search for its peaks."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.ritz.axles import Places
from jaxbeam.assembly.ritz.superposition import RitzMembers, Superposition, of_members
from jaxbeam.assembly.series_fields import SeriesFields, as_drawn
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.numerics import oscillators
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.dense import total
from jaxbeam.numerics.loops import batch_max
from jaxbeam.numerics.oscillators import CHUNK, Steps
from jaxbeam.results.envelope import Visit
from jaxbeam.solvers.dynamics.modal_equations import Coordinates, ModalEquations, Solved

_HALVINGS = 16  # of the duration, at most, in the search for peaks


class LinearMotion(eqx.Module):
    """A `Motion`."""

    equations: ModalEquations
    members: RitzMembers
    states: tuple[Superposition, Superposition, Superposition]  # for each of the first `Coordinates`
    sizes: Float[Array, " mode"]  # the greatest translation of each
    tolerances: Float[Array, "2"]  # of the search for peaks: of displacements, and of forces
    is_viscous: bool = eqx.field(static=True)  # whether the members' forces depend on the velocities

    def at(self, times: Float[Array, " time"]) -> Coordinates:
        return self.equations.at(times)

    def at_node(self, coordinates: Coordinates, kind: int, node: Array) -> Float[Array, "*time dof"]:
        tables = [(states.reactions if kind else states.displacements)[..., node] for states in self.states[: 2 + kind]]
        return total(map(jnp.matmul, (coordinates.factors, coordinates.dynamic, coordinates.velocities), tables))

    def energy(self, coordinates: Coordinates) -> None:
        return None

    def reader(self, members: Int[Array, " chosen"]) -> Callable[[Coordinates], SeriesFields]:
        (division, series), states = self.members.reader(members), self._columns(members)
        return lambda at: self._fields(members, division, series(states.combined(at.weights())), at.axles)

    def sampler(self, member: Array, stations: np.ndarray) -> Callable[[Coordinates], Array]:
        (division, series), states = self.members.reader(member[None]), self._columns(member[None])
        columns = jax.vmap(series)(states)
        if self.equations.train is not None:

            def with_axles(at: Coordinates) -> Array:
                fields = self._fields(member[None], division, jnp.tensordot(at.weights(), columns, 1), at.axles)
                return fields.at_stations(stations)

            return with_axles
        sampled = jax.vmap(lambda each: self._fields(member[None], division, each, None).at_stations(stations))(columns)
        used, exists = 2 + self.is_viscous, ~jnp.isnan(sampled[0])
        sampled = jnp.where(exists, sampled[: sum(len(states.cases) for states in self.states[:used])], 0.0)
        return lambda at: jnp.where(exists, jnp.tensordot(at.weights(used), sampled, 1), jnp.nan)

    def _columns(self, members: Array) -> Superposition:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *(of_members(each, members) for each in self.states))

    def _fields(self, members: Array, division: Division, series: Array, axles: Places | None) -> SeriesFields:
        fields, train = SeriesFields(division, series), self.equations.train
        if train is not None and axles is not None:
            fields = train.with_kinks(fields, self.members.elements(members), members, axles)
        return SeriesFields(fields.division, as_drawn(self.members.frame, fields.series, members))

    def sweeper(self, *, of_forces: bool) -> Callable[[Visit, Any], Any]:
        equations, solved = self.equations, self.equations.solved(fewest=CHUNK - 2)
        clock, stride = solved.clock, self._stride(solved, of_forces)

        def sweep(visit: Visit, best: Any) -> Any:
            def chunk(best: Any, given: tuple[Steps, Array, Array]) -> tuple[Any, None]:
                steps, starts, counts = given
                halvings = jnp.sum(counts.max() > stride * 2.0 ** np.arange(_HALVINGS))
                rounds = jnp.asarray(2 ** np.arange(_HALVINGS + 1))[batch_max(halvings)]
                half, within = counts // (2 * rounds), clock.tick * (starts + counts / 2)

                def following(free: Array, _: None) -> tuple[Array, Array]:
                    return (free := free + oscillators.free_change(solved.increments, free, half)), free

                def one(done: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
                    free = jnp.concatenate([state[1][None], lax.scan(following, state[1], length=2)[1]])
                    times = clock.tick * (starts + (2 * done + np.arange(3)[:, None]) * half)
                    factors, axles = jax.vmap(equations.loads, (0, None))(times, within)
                    coordinates = Coordinates(factors, *solved.after(steps, free), axles)
                    inside = clock.tick * (starts + jnp.stack([jnp.minimum(counts, 1), jnp.maximum(counts - 1, 0)]))
                    return visit(state[0], coordinates, jnp.clip(times, *inside)), free[-1]

                return lax.fori_loop(0, rounds, one, (best, steps.free))[0], None

            given = solved.steps, clock.starts, clock.counts
            return lax.scan(chunk, best, jax.tree.map(lambda a: a.reshape(-1, CHUNK, *a.shape[1:]), given))[0]

        return sweep

    def _stride(self, solved: Solved, of_forces: bool) -> Array:
        """The ticks over which a parabola follows the response."""
        mass, damping = solved.oscillators.diagonal()
        weights, clock = 1.0 if of_forces else self.sizes, solved.clock
        amplitudes = weights * solved.amplitudes(solved.steps.free, clock.tick * clock.counts) * (mass + damping > 0)
        # The members of a large frame have many values to search, and get fewer samples.
        halvings = _HALVINGS - 3 * (of_forces and len(self.members.frame.layout.members) > 100)
        lengths = (clock.starts[-1] + 1) / 2.0 ** np.arange(halvings + 1)
        angles = divide(clock.tick * lengths[:, None], jnp.maximum(jnp.sqrt(abs(mass)), damping))
        errors = jnp.linalg.norm(amplitudes * jnp.minimum(angles**3 / 250, 1.0), axis=1)
        is_too_long = errors > self.tolerances[int(of_forces)] * (weights * solved.peaks).max()
        return jnp.where(is_too_long, lengths[-1], lengths).max()

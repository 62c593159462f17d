"""A linear time history, by exact integration of the modes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.ritz.axles import Places, Train
from jaxbeam.assembly.ritz.forced import Columns, Damping, forced_system
from jaxbeam.assembly.ritz.superposition import RitzMembers, Superposition, of_members
from jaxbeam.assembly.ritz.system import Resolution, dense_chunk_width
from jaxbeam.assembly.series_fields import SeriesFields, as_drawn
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, has_mass
from jaxbeam.numerics import lapack, oscillators
from jaxbeam.numerics.arrays import divide, tree_take, variation
from jaxbeam.numerics.implicit import known_value
from jaxbeam.numerics.loops import batch_max, map_in_groups
from jaxbeam.numerics.oscillators import CHUNK, Clock, Oscillators, Steps
from jaxbeam.results.envelope import Visit
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.state import Shape
from jaxbeam.results.status import Status, first_failure, has_numbers
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.dynamics.excitation import Excitation, are_valid_times
from jaxbeam.solvers.dynamics.modal_basis import (
    BasisSize,
    ModalSystem,
    Projection,
    is_classical,
    modal_basis,
    modal_states,
    modal_system,
    stands,
)

_STEPS_AT_ONCE = 2048  # whose moving loads are placed
_PATH_WAVES = 4  # loads along the path, from which a Krylov subspace starts
_COARSEST = 1e-2  # of the search for peaks, which is no finer than the error of the modes
_HALVINGS = 16  # of the duration, at most, in the search for peaks


class Coordinates(NamedTuple):
    """Those of a state, each after any axis of times."""

    factors: Float[Array, "*time column"]
    dynamic: Float[Array, "*time mode"]  # the modal displacements, less their static part
    velocities: Float[Array, "*time mode"]
    axles: Places | None


class _Solved(NamedTuple):
    oscillators: Oscillators
    clock: Clock
    increments: Array
    steps: Steps

    def after(self, steps: Steps, free: Array) -> tuple[Array, Array]:
        """The dynamic part of the displacements, and the velocities, from a free motion within these steps."""
        phase = free + self.oscillators.particular(0.0 * steps.load, steps.rate)
        return phase[..., 0, :], phase[..., 1, :]

    def amplitudes(self, free: Array, length: Array) -> Float[Array, " mode"]:
        """The greatest of each mode's free motions. Within a short step only part of a swing happens."""
        reach = jnp.minimum(abs(self.oscillators.diagonal().mass), length[:, None] ** 2)
        return jnp.sqrt(_greatest((length > 0)[:, None] * (free[:, 0] ** 2 + reach * free[:, 1] ** 2)))

    @property
    def peaks(self) -> Float[Array, " mode"]:
        """About the greatest of each mode's displacements."""
        steps, length = self.steps, self.clock.tick * self.clock.counts
        is_long = length[:, None] ** 2 > self.oscillators.diagonal().mass
        moved = steps.load + self.after(steps, steps.free)[0]
        return _greatest(jnp.maximum(abs(moved), is_long * abs(steps.free[:, 0])))


def _greatest(values: Float[Array, "step mode"]) -> Float[Array, " mode"]:
    """By halves first, or XLA hands the maximum, with all that goes into it, to a library that is many times slower."""
    half = (len(values) + 1) // 2
    return jnp.maximum(values[:half], values[-half:]).max(0)


class ModalEquations(eqx.Module):
    """The modes, their loads and their start."""

    modal: ModalSystem
    excitation: Excitation
    train: Train | None
    legs: tuple[Float[Array, " leg"], Division] | None  # the lengths and the pieces of the path's members
    start: Float[Array, "2 mode"]
    duration: Float[Array, ""]
    terms: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)  # of the moving loads
    is_classical: bool = eqx.field(static=True)

    def loads(self, time: Array, within: Array) -> tuple[Float[Array, "time column"], Places | None]:
        factors = self.excitation.factors(time, within)
        if self.train is None or self.legs is None:
            return factors, None
        places = jax.vmap(functools.partial(self.train.places, self.legs[0]))(time, within)
        return jnp.hstack(
            [factors, jax.vmap(functools.partial(self.train.factors, self.legs[1], self.terms))(places)]
        ), places

    def modal_loads(self, clock: Clock, *fractions: float) -> Float[Array, "fraction step mode"]:
        """At these fractions of each step. The constant loads are in balance, and are left out."""

        def in_step(times: tuple[Array, Array]) -> Array:
            return self.loads(*times)[0][:, 1:] @ self.modal.statics[1:]

        times = jnp.stack([clock.times(fraction) for fraction in fractions], axis=1)
        given = times, clock.times(0.5)[:, None] + 0 * times
        return map_in_groups(in_step, given, _STEPS_AT_ONCE if self.train else len(times)).swapaxes(0, 1)

    def solved(self, *, is_coupled: bool = False, fewest: int = 0) -> _Solved:
        """With about the `fewest` steps, if the loads have less."""
        duration, more = lax.stop_gradient(self.duration), []
        if self.train is not None and self.legs is not None:
            crossings = lax.stop_gradient(self.train.crossings(self.legs[0]))
            more = [crossings, jnp.minimum(duration, crossings.max()) * np.linspace(0, 1, self.samples + 1)]
        elif sum(len(table.x) for table in self.excitation.tables) < fewest:
            more = [duration * np.arange(fewest) / fewest]
        clock = Clock.through(lax.stop_gradient(self.excitation).knots(duration, *more))
        system = self.modal.oscillators.diagonal() if self.is_classical and not is_coupled else self.modal.oscillators
        increments = oscillators.exponentials(system, clock.tick)
        steps = oscillators.integrate(system, increments, clock, self.modal_loads(clock, 0, 1), self.start)
        return _Solved(system, clock, increments, steps)

    def at(self, times: Float[Array, " time"], solved: _Solved | None = None) -> Coordinates:
        fixed = lax.stop_gradient(self)
        found = fixed.coordinates(solved or fixed.solved(), lax.stop_gradient(times))
        return known_value(_differentiable, found, (self, times))

    def coordinates(self, solved: _Solved, times: Array, *, has_rates: bool = False) -> Coordinates:
        step, since = solved.clock.located(times)
        steps, (factors, axles) = tree_take(solved.steps, step), self.loads(times, solved.clock.times(0.5)[step])
        free = steps.free + oscillators.free_change(solved.increments, steps.free, since)
        if has_rates:
            rates = oscillators.applied(solved.increments[1], free) / (2 * solved.clock.tick)
            free += variation(times)[:, None, None] * rates
        return Coordinates(factors, *solved.after(steps, free), axles)


def _differentiable(given: tuple[ModalEquations, Array]) -> Coordinates:
    """A change of the model couples the modes."""
    return given[0].coordinates(given[0].solved(is_coupled=True), given[1], has_rates=True)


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
        return sum(map(jnp.matmul, coordinates, tables))  # pyright: ignore[reportReturnType]

    def energy(self, coordinates: Coordinates) -> None:
        return None

    def reader(self, members: Int[Array, " chosen"]) -> Callable[[Coordinates], SeriesFields]:
        (division, series), states = self.members.reader(members), self._columns(members)
        return lambda at: self._fields(members, division, series(states.combined(jnp.concatenate(at[:3]))), at.axles)

    def sampler(self, member: Array, stations: np.ndarray) -> Callable[[Coordinates], Array]:
        (division, series), states = self.members.reader(member[None]), self._columns(member[None])
        columns = jax.vmap(series)(states)
        if self.equations.train is not None:
            return lambda at: self._fields(
                member[None], division, jnp.tensordot(jnp.concatenate(at[:3]), columns, 1), at.axles
            ).at_stations(stations)
        sampled = jax.vmap(lambda each: self._fields(member[None], division, each, None).at_stations(stations))(columns)
        used, exists = 2 + self.is_viscous, ~jnp.isnan(sampled[0])
        sampled = jnp.where(exists, sampled[: sum(len(states.cases) for states in self.states[:used])], 0.0)
        return lambda at: jnp.where(exists, jnp.tensordot(jnp.concatenate(at[:used]), sampled, 1), jnp.nan)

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

    def _stride(self, solved: _Solved, of_forces: bool) -> Array:
        """The ticks over which a parabola follows the response."""
        mass, damping = solved.oscillators.diagonal()
        weights, clock = 1.0 if of_forces else self.sizes, solved.clock
        amplitudes = weights * solved.amplitudes(solved.steps.free, clock.tick * clock.counts) * (mass + damping > 0)
        # The members of a large frame have many values to search, and get fewer samples.
        halvings = _HALVINGS - 3 * (of_forces and len(self.members.frame.layout.members) > 100)
        lengths = (clock.starts[-1] + 1) / 2.0 ** np.arange(halvings + 1)
        angles = divide(clock.tick * lengths[:, None], jnp.maximum(jnp.sqrt(abs(mass)), damping))
        errors = jnp.linalg.norm(amplitudes * jnp.minimum(angles**3 / 250, 1.0), axis=1)
        return jnp.where(
            errors > self.tolerances[int(of_forces)] * (weights * solved.peaks).max(), lengths[-1], lengths
        ).max()


class Checks(NamedTuple):
    tails: Float[Array, " member"]


class HistorySettings(NamedTuple):
    columns: Columns
    resolution: Resolution
    modes: BasisSize
    samples: int
    tolerance: float
    checks_forces: bool  # whether they too must meet the tolerance


def _width(frame: Frame, *_: Any, settings: HistorySettings) -> float:
    return dense_chunk_width(frame, resolution=settings.resolution) / 16


@compiled_in_chunks(_width)
def modal_history(
    frame: Frame,
    status: Int[Array, ""],
    times: Float[Array, " time"],
    excitation: Excitation,
    train: Train | None,
    damping: Damping,
    initial: tuple[Shape | None, Shape | None],
    *,
    settings: HistorySettings,
) -> tuple[TimeHistory, Checks]:
    columns, resolution, follows = settings.columns, settings.resolution, settings.columns.follows
    system, legs = forced_system(frame, resolution, columns), None
    fixed_loads, terms = system.forces.shape[1], system.elements.basis.points
    if train is not None:
        system = system.with_loads(train.load_vectors(system))
        legs = (
            geometry.lengths(frame)[train.members],
            tree_take(jax.vmap(lambda e: e.finest)(system.elements), train.members),
        )
    solver = system.solver(follows=follows)
    statics = system.statics(solver)
    starts, is_given = [statics[:, 1:fixed_loads]], np.array([shape is not None for shape in initial])
    if train is not None:
        means = statics[:, fixed_loads::terms]
        starts.append(means @ np.random.default_rng(0).normal(size=(means.shape[1], min(means.shape[1], _PATH_WAVES))))
    if is_given.any():
        fitted = system.fitted([shape for shape in initial if shape is not None])
        starts.append(system.stiffness.free[:, None] * (fitted - statics[:, :1] * np.array([1.0, 0.0])[is_given]))
    basis = modal_basis(system, solver, jnp.hstack(starts), settings.modes, follows=follows)
    projection = Projection.of(system, basis, damping, follows=follows)
    start = jnp.zeros((2, len(basis.values)))
    if is_given.any():
        loads = basis.vectors.T @ (system.tangent @ starts[-1])
        start = start.at[np.flatnonzero(is_given)].set(lapack.lu(projection.tangent).solve(loads).T)

    modal, classical = (
        modal_system(system, basis, damping, follows=follows),
        is_classical(system, damping, follows=follows),
    )
    equations = ModalEquations(modal, excitation, train, legs, start, times[-1], terms, settings.samples, classical)
    fixed, fixed_basis, fixed_equations = lax.stop_gradient((system, basis, equations))
    solved, sizes, tails = fixed_equations.solved(), fixed.sizes(fixed_basis.vectors), fixed.tails(fixed_basis.vectors)
    reported = equations.at(times, solved)

    by_tails, by_basis = _modal_errors(solved, fixed_basis.residuals, tails.sum(0), lax.stop_gradient(times))
    norms = jnp.stack([sizes * divide(1.0, (sizes * solved.peaks).max()), 0 * sizes + divide(1.0, solved.peaks.max())])
    unresolved, truncated = (jnp.linalg.norm(norms * errors, axis=1) for errors in (by_tails, by_basis))
    errors, judged = jnp.hypot(unresolved, truncated), slice(1 + settings.checks_forces)
    is_valid = damping.is_valid & excitation.is_valid & are_valid_times(times) & (train is None or train.is_valid)
    status = first_failure(
        status,
        *((~has_numbers(shape.status), shape.status) for shape in initial if shape is not None),
        (~(is_valid & has_mass(frame)), Status.INVALID_MODEL),
        (~jnp.asarray(system.is_balanced), Status.ILL_CONDITIONED),
        (~stands(solver, follows=follows), Status.BUCKLED),
        (~jnp.isfinite(sizes).all(), Status.ILL_CONDITIONED),
        (~jnp.isfinite(errors).all(), Status.OVERFLOW),
        (
            train is not None and _sampling_error(fixed_equations, solved, sizes) > settings.tolerance,
            Status.BUFFER_FULL,
        ),
        (((errors > settings.tolerance) & (truncated > unresolved))[judged].any(), Status.TRUNCATED),
        ((errors > settings.tolerance)[judged].any(), Status.UNRESOLVED),
    )
    states = modal_states(system, statics, basis.vectors, projection, damping)
    members, tolerances = RitzMembers(frame, system.spread, resolution), jnp.clip(errors, settings.tolerance, _COARSEST)
    motion = LinearMotion(equations, members, states, sizes, tolerances, damping.stiffness is not None)
    return TimeHistory(status, frame, times, times[-1], motion, reported, *errors), Checks(tails @ (sizes * by_tails))


def _modal_errors(solved: _Solved, residuals: Array, tails: Array, times: Array) -> tuple[Array, Array]:
    """What the errors in their shapes and frequencies make of the modes' free motions: by the elements, and by the basis.

    The static part of a mode has no error. What dies away before the next knot or report is left out.
    """
    (mass, damping), clock, steps = solved.oscillators.diagonal(), solved.clock, solved.steps
    lengths, (step, since) = clock.tick * clock.counts, clock.located(times)
    # Where the next step starts the motion is the same, but it has another particular part.
    change = solved.oscillators.particular(
        steps.load[1:] - steps.load[:-1] - lengths[:-1, None] * steps.rate[:-1], jnp.diff(steps.rate, axis=0)
    )
    at_ends = solved.amplitudes(steps.free[1:] + change, lengths[:-1])
    first = step[jnp.argmax(times > 0)]
    early = steps.free[first] + oscillators.free_change(
        solved.increments, steps.free[first], since[jnp.argmax(times > 0)]
    )
    amplitudes = jnp.maximum(at_ends, solved.amplitudes(early[None], lengths[first][None]))
    roots = jnp.sqrt(abs(mass))
    cycles = divide(times[-1] * roots, jnp.maximum(2 * abs(mass), times[-1] * damping))

    def error(energy: Array) -> Array:
        return amplitudes * jnp.minimum(energy * cycles + jnp.sqrt(energy), 1.0)

    # The terms beyond carry far less than the last ones, unless those carry much.
    return error(tails**1.5), error(divide((residuals**2).sum(0), mass**2))


def _sampling_error(equations: ModalEquations, solved: _Solved, sizes: Array) -> Array:
    """That of taking the moving loads as linear within each step."""
    middle, steps = equations.modal_loads(solved.clock, 0.5)[0], solved.steps
    linear = steps.load + steps.rate * (solved.clock.tick * solved.clock.counts / 2)[:, None]
    return divide(abs(sizes * (middle - linear)).max(), abs(sizes * middle).max())

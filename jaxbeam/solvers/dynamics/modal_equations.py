"""The modal equations of a linear history, and their exact solution at any time."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbeam.assembly.ritz.axles import Places, Train
from jaxbeam.elements.thin_walled.basis import Division
from jaxbeam.numerics import oscillators
from jaxbeam.numerics.arrays import tree_take, variation
from jaxbeam.numerics.implicit import known_value
from jaxbeam.numerics.loops import map_in_groups
from jaxbeam.numerics.oscillators import Clock, Oscillators, Steps
from jaxbeam.solvers.dynamics.excitation import Excitation
from jaxbeam.solvers.dynamics.modal_basis import (
    ModalSystem,
)

_STEPS_AT_ONCE = 2048  # whose moving loads are placed


class Coordinates(NamedTuple):
    """Those of a state, each after any axis of times."""

    factors: Float[Array, "*time column"]
    dynamic: Float[Array, "*time mode"]  # the modal displacements, less their static part
    velocities: Float[Array, "*time mode"]
    axles: Places | None

    def weights(self, kinds: int = 3) -> Float[Array, "*time weight"]:
        """The first so many of the three, in one row."""
        return jnp.concatenate([self.factors, self.dynamic, self.velocities][:kinds], axis=-1)


class Solved(NamedTuple):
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
        of_axles = jax.vmap(functools.partial(self.train.factors, self.legs[1], self.terms))(places)
        return jnp.hstack([factors, of_axles]), places

    def modal_loads(self, clock: Clock, *fractions: float) -> Float[Array, "fraction step mode"]:
        """At these fractions of each step. The constant loads are in balance, and are left out."""

        def in_step(times: tuple[Array, Array]) -> Array:
            return self.loads(*times)[0][:, 1:] @ self.modal.statics[1:]

        times = jnp.stack([clock.times(fraction) for fraction in fractions], axis=1)
        given = times, clock.times(0.5)[:, None] + 0 * times
        return map_in_groups(in_step, given, _STEPS_AT_ONCE if self.train else len(times)).swapaxes(0, 1)

    def solved(self, *, is_coupled: bool = False, fewest: int = 0) -> Solved:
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
        return Solved(system, clock, increments, steps)

    def at(self, times: Float[Array, " time"], solved: Solved | None = None) -> Coordinates:
        fixed = lax.stop_gradient(self)
        found = fixed.coordinates(solved or fixed.solved(), lax.stop_gradient(times))
        return known_value(_differentiable, found, (self, times))

    def coordinates(self, solved: Solved, times: Array, *, has_rates: bool = False) -> Coordinates:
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

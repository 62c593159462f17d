"""The exact response of linear oscillators to a load that is linear within each step: M q̈ + C q̇ + q = s(t).

The free motion over a step is a matrix exponential, found by scaling and squaring. The squarings pass through every
power of two of a *tick*, so a step of any length is a product of a few of them, and the commonest step is just one.
The first factor is an L-stable rational function, which inverts no mass. So a coordinate that has none follows its
load, and nothing is singular at critical damping, at flutter or at a repeated frequency.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.numerics import lapack
from jaxbeam.numerics.arrays import divide
from jaxbeam.numerics.loops import batch_any, batch_max

LEVELS = 32  # a tick is about 2⁻³¹ of the duration
CHUNK = 32  # steps between checkpoints
_GAMMA = 1 - math.sqrt(0.5)  # of Alexander's two-stage SDIRK method

Phase = Float[Array, "*lanes 2 mode"]  # the coordinates and their rates
# An exponential less the identity: by mode if the oscillators are uncoupled, and else one matrix.
Increment = Float[Array, "2 2 mode"] | Float[Array, "2*mode 2*mode"]


class Oscillators(NamedTuple):
    """Two matrices, or their diagonals if they are uncoupled."""

    mass: Float[Array, "*mode mode"]
    damping: Float[Array, "*mode mode"]

    def diagonal(self) -> "Oscillators":
        return self if self.mass.ndim == 1 else Oscillators(*map(jnp.diagonal, self))

    def particular(self, load: Float[Array, "*lanes mode"], rate: Float[Array, "*lanes mode"]) -> Phase:
        """The steady motion under a load that changes at this rate."""
        lag = self.damping * rate if self.mass.ndim == 1 else rate @ self.damping.T
        return jnp.stack([load - lag, rate], axis=-2)

    def increment(self, length: Float[Array, ""]) -> Increment:
        """That of a step which is short beside every period that matters."""
        (mass, damping), tau = self, _GAMMA * length
        if mass.ndim == 1:
            euler = jnp.array([[0 * mass - tau, mass], [0 * mass - 1, -damping - tau]])
            euler *= tau / (mass + tau * damping + tau**2)
        else:
            unit = jnp.eye(len(mass))
            blocks = jnp.hstack([-tau * unit, mass, -unit, -damping - tau * unit])
            euler = jnp.vstack(
                jnp.split(tau * lapack.lu(mass + tau * damping + tau**2 * unit).solve(blocks), 2, axis=1)
            )
        return (euler + (1 - _GAMMA) * _squared(euler)) / _GAMMA


def _squared(a: Increment) -> Increment:
    return a @ a if a.ndim == 2 else a[:, :1] * a[0] + a[:, 1:] * a[1]


def applied(increment: Increment, phase: Phase) -> Phase:
    if increment.ndim == 2:
        return (phase.reshape(*phase.shape[:-2], -1) @ increment.T).reshape(phase.shape)
    return increment[:, 0] * phase[..., :1, :] + increment[:, 1] * phase[..., 1:, :]


class Clock(NamedTuple):
    """Steps that are whole numbers of ticks. Some last ones are empty, to fill a chunk. It has no derivatives."""

    tick: Float[Array, ""]
    level: Int[Array, ""]  # the commonest step has 2 to this power
    starts: Int[Array, " step"]
    counts: Int[Array, " step"]

    @classmethod
    def through(cls, knots: Float[Array, " knot"]) -> "Clock":
        """The knots ascend from zero, and may repeat."""
        knots = lax.stop_gradient(knots)
        duration, lengths = jnp.where(knots[-1] > 0, knots[-1], 1.0), jnp.sort(jnp.diff(knots))
        usual = jnp.maximum(lengths[(len(lengths) + jnp.sum(lengths < 1e-9 * duration) - 1) // 2], 1e-7 * duration)
        level = jnp.clip(jnp.nan_to_num(jnp.floor(jnp.log2(usual / duration))) + LEVELS - 1, 0, LEVELS - 1).astype(int)
        tick = usual / jnp.asarray(2.0 ** np.arange(LEVELS))[level]
        starts = jnp.pad(ticks_of(knots, tick), (0, -len(knots) % CHUNK), mode="edge")
        return cls(tick, level, starts, jnp.diff(starts, append=starts[-1:]))

    def times(self, fraction: float) -> Float[Array, " step"]:
        return self.tick * (self.starts + fraction * self.counts)

    def located(self, times: Float[Array, " time"]) -> tuple[Int[Array, " time"], Int[Array, " time"]]:
        """The step of each time, and the ticks since its start."""
        ticks = jnp.minimum(ticks_of(lax.stop_gradient(times), self.tick), self.starts[-1])
        step = jnp.searchsorted(self.starts, ticks, side="right") - 1
        return step, ticks - self.starts[step]


def ticks_of(times: Array, tick: Array) -> Array:
    return jnp.floor(times / tick + 0.5).astype(int)


def exponentials(oscillators: Oscillators, tick: Float[Array, ""]) -> Float[Array, "level ..."]:
    """The increments over 1, 2, 4 ... ticks. Two squarings come before the first, and damp what has no mass."""

    def doubled(increment: Increment, _: None) -> tuple[Increment, Increment]:
        return 2 * increment + _squared(increment), increment

    return lax.scan(doubled, oscillators.increment(tick / 4), length=LEVELS + 2)[1][2:]


def free_change(increments: Float[Array, "level ..."], phase: Phase, counts: Int[Array, "*lanes"]) -> Phase:
    """The change of a free motion over so many ticks."""

    def by_level(change: Phase, level: tuple[Increment, Array]) -> tuple[Phase, None]:
        bit = lax.rem(lax.div(counts, level[1]), 2)

        def moved() -> Phase:
            return change + bit[..., None, None] * applied(level[0], phase + change)

        return lax.cond(batch_max(bit) > 0, moved, lambda: change), None

    def through_levels() -> Phase:
        remade = jax.checkpoint(by_level, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        return lax.scan(remade, jnp.zeros_like(phase), (increments, 2 ** np.arange(LEVELS)))[0]

    return lax.cond(batch_max(counts) > 0, through_levels, lambda: jnp.zeros_like(phase))


class Steps(NamedTuple):
    """The motion in each step: the `load` at its start, its `rate`, and the `free` motion there."""

    load: Float[Array, "step mode"]
    rate: Float[Array, "step mode"]
    free: Float[Array, "step 2 mode"]


def integrate(
    oscillators: Oscillators,
    increments: Float[Array, "level ..."],
    clock: Clock,
    loads: Float[Array, "2 step mode"],
    start: Float[Array, "2 mode"],
) -> Steps:
    """`loads` are those at the start and at the end of each step. They may jump between steps."""
    rate = (loads[1] - loads[0]) * divide(1.0, clock.tick * clock.counts)[:, None]
    usual, size = increments[clock.level], jnp.asarray(2 ** np.arange(LEVELS))[clock.level]

    def scanned(is_regular: bool, phase: Phase, chunk: tuple) -> tuple[Phase, Array]:
        def step(phase: Phase, given: tuple) -> tuple[Phase, Phase]:
            load, rate, count = given
            free = phase - oscillators.particular(load, rate)
            change = (count > 0) * applied(usual, free) if is_regular else free_change(increments, free, count)
            return phase + change + np.eye(2, 1) * (clock.tick * count * rate), free

        remade = step if is_regular else jax.checkpoint(step, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        return lax.scan(remade, phase, chunk)

    def by_chunk(phase: Phase, chunk: tuple) -> tuple[Phase, Array]:
        is_regular = ~batch_any((chunk[2] != size) & (chunk[2] > 0))
        return lax.cond(is_regular, lambda: scanned(True, phase, chunk), lambda: scanned(False, phase, chunk))

    chunks = jax.tree.map(lambda a: a.reshape(-1, CHUNK, *a.shape[1:]), (loads[0], rate, clock.counts))
    free = lax.scan(jax.checkpoint(by_chunk, prevent_cse=False), start, chunks)[1]  # pyright: ignore[reportPrivateImportUsage]
    return Steps(loads[0], rate, free.reshape(-1, *start.shape))

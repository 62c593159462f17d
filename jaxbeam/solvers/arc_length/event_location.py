"""Event location: how Newton's method ends a step on an event, and which way the path leaves it."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxbeam.numerics.arrays import Counts, Lanes, Mask, divide
from jaxbeam.solvers.arc_length.corrector import ConvergedPoint
from jaxbeam.solvers.arc_length.events import AT_ONCE, EventDetection
from jaxbeam.solvers.arc_length.step_control import REMESHING, PathControl

_BY_SECANT = 1e-6  # `EventDetection.within` is less than this
_PATIENCE = 7  # iterations, after which a step is content to stop short of an event that it only creeps up to
_LOCATED = 1e-7  # a distance that needs no more patience
_CYCLES = 0.7  # a contraction that is none
_SUDDEN = 1e-3  # a step so short that an event may be put at its end
_FUTILE = 1e-3  # of such a step
_SHORT = 1e-4  # a step that is too short to be halved for an event that it has lost


class LocationState(NamedTuple):
    """What the iterations of a step hand on."""

    is_held: Mask  # short of the full step
    shift: Lanes  # the last
    cycles: Mask  # between the branches of a complementarity condition

    @staticmethod
    def afresh(is_held: Mask) -> "LocationState":
        return LocationState(is_held, jnp.zeros(is_held.shape), is_held & False)


class Approach(NamedTuple):
    detection: EventDetection
    shift: Lanes  # of the iterate, along its unit tangent
    is_held: Mask  # an event keeps it from the full step
    at_event: Mask

    @staticmethod
    def of(
        detection: EventDetection,
        control: PathControl,
        tries: Counts,
        location: LocationState,
        gone: Lanes,
        cosine: Lanes,
        to_goal: Lanes,
    ) -> "Approach":
        """`gone` is measured along the tangent at the step's start, which has this `cosine` with the iterate's.

        A distance from a secant converges linearly, so Aitken's method extrapolates it from the last shift.
        """
        was_held, ratio = location.is_held, divide(detection.distance, location.shift)
        is_linear = (detection.within < _BY_SECANT) & was_held & (tries >= 2) & (tries % 2 == 0) & (abs(ratio) < 0.9)
        detection = detection._replace(distance=detection.distance / (1 - jnp.where(is_linear, ratio, 0.0)))
        cosine = jnp.maximum(cosine, 0.1)
        rest = jnp.where(control.finishing, jnp.minimum(to_goal, control.step), (control.step - gone) / cosine)
        back, forth = -gone / cosine, jnp.where(was_held & ~location.cycles, rest, 0.0)
        shift = jnp.maximum(jnp.minimum(detection.distance, forth), back)
        holds = detection.distance < forth + _LOCATED * was_held
        # A margin may appear already below zero, as if from before the step or from where it cannot be seen. If the
        # step is short its event happens at its end.
        precedes = (detection.distance < back - _LOCATED) & (tries >= 2) & (control.step < _SUDDEN)
        eludes = (detection.distance < -detection.within) & (ratio < -_CYCLES) & (tries >= 2) & (gone < _SUDDEN)
        shift *= ~(precedes | eludes)
        gives_up = (tries >= _PATIENCE) & (abs(shift) > _LOCATED) & was_held & (detection.distance > back)
        shift = jnp.where(gives_up, jnp.clip(2 * shift, back, 0.0), shift)
        is_due = (detection.distance < AT_ONCE) & (control.purpose != REMESHING)
        at_event = jnp.where(control.moves, holds & ~gives_up, is_due)
        is_held = control.moves & (holds | gives_up | was_held & location.cycles)
        return Approach(detection, jnp.where(control.moves, shift, 0.0), is_held, at_event)

    def next_location(self, last: LocationState, tries: Counts, correction: Lanes, before: Lanes) -> LocationState:
        return LocationState(self.is_held, self.shift, last.cycles | (tries >= 2) & (correction > _CYCLES * before))

    def judged(
        self, converged: Mask, diverged: Mask, location: LocationState, length: Lanes, step: Lanes
    ) -> tuple[Mask, Mask]:
        """An iterate that an event has just let go has yet to meet its own constraint.

        One that is held at the start of its `step`, and finds no event there, would do the same again. So it fails.
        """
        is_there = (abs(self.shift) <= self.detection.within) & (self.is_held | ~location.is_held)
        is_futile = is_there & self.is_held & ~self.at_event & (length < _FUTILE * jnp.minimum(step, _SUDDEN))
        fails = converged & (self.detection.is_lost & (length > _SHORT) | is_futile)
        return converged & ~fails & is_there, diverged | fails


def turns_at_event(before: ConvergedPoint, after: ConvergedPoint) -> Mask:
    """Whether the tangent after an event points backwards.

    As in complementary pivoting the path keeps its orientation: the load turns just when the determinant changes sign.
    """
    parity = 1 - 2 * ((before.tests.sign_count + after.tests.sign_count) % 2)
    return jnp.sign(before.tangent.factor) * jnp.sign(after.tangent.factor) * parity < 0

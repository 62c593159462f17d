"""The transfer function and the tangent transfer matrix of a chain of spans, as Ai and Murakami define them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.elements.elastica.member import elastica_series
from jaxbeam.elements.propagation import scan_segments
from jaxbeam.elements.state_vector import RodProperties, StateVector, Trapezoid
from jaxbeam.errors import ModelError
from jaxbeam.model.fields import floats
from jaxbeam.model.loads import Intensity
from jaxbeam.numerics.arrays import Lanes, Number, as_floats, is_traced, namespace
from jaxbeam.numerics.loops import Index
from jaxbeam.numerics.planar import Vector, arc_chord
from jaxbeam.runtime.compiling import compiled
from jaxbeam.runtime.settings import require_float64


class TransferState(NamedTuple):
    """Position and angle of a section, and the forces on the face that looks along the chain, in global axes."""

    x: Lanes
    y: Lanes
    theta: Lanes
    Fx: Lanes
    Fy: Lanes
    M: Lanes


class Span(eqx.Module):
    """A uniform stretch of a chain, with dead line loads per undeformed length: each a number or (first, last)."""

    length: Number = eqx.field(converter=floats)
    EI: Number = eqx.field(converter=floats)
    EA: Number = eqx.field(default=math.inf, converter=floats)
    curvature: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    qx: Intensity = eqx.field(default=0.0, converter=floats, kw_only=True)
    qy: Intensity = eqx.field(default=0.0, converter=floats, kw_only=True)
    mz: Intensity = eqx.field(default=0.0, converter=floats, kw_only=True)


class Jump(eqx.Module):
    """A point of a chain with a kink (anticlockwise, in radians) and dead loads."""

    kink: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    fx: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    fy: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    mz: Number = eqx.field(default=0.0, converter=floats, kw_only=True)


Chain = Span | Sequence[Span | Jump]


def transfer(start: Any, chain: Chain, *, order: int = 6, segments: int = 10, along: bool = False) -> TransferState:
    """Carry the state (x, y, θ, Fx, Fy, M) from the start of a chain to its end.

    This is the bare method: it neither estimates nor controls its error, which falls as segments^−order and grows
    along the chain like exp(s √(N/EI)) under tension. `large_displacement` does both.

    Args:
        start: Six numbers, or a `TransferState`.
        chain: A `Span`, or spans and jumps in order.
        order: The degree of each segment's Taylor polynomial.
        segments: The number of equal segments a span.
        along: Return arrays: the start state, then the state after every segment and every jump.
    """
    return _transferred(_start(start), _steps(chain, order, segments), order=order, along=bool(along))


def tangent_transfer_matrix(start: Any, chain: Chain, *, order: int = 6, segments: int = 10) -> Float[Array, "6 6"]:
    """The derivative of `transfer`'s end state (rows) with respect to its start state (columns), by autodiff."""
    return _tangent(_start(start), _steps(chain, order, segments), order=order)


class _SegmentAndJump(NamedTuple):
    """A segment, then a jump. Either may be empty."""

    length: Lanes
    section: RodProperties
    load: Trapezoid
    jump: Float[Array, "6"]


def _start(start: Any) -> Float[Array, "6"]:
    require_float64()
    state = as_floats(start)
    if state.shape != (6,):
        raise ModelError(f"start must be six numbers, (x, y, theta, Fx, Fy, M), but has the shape {state.shape}.")
    return state


def _steps(chain: Chain, order: int, segments: int) -> list[_SegmentAndJump]:
    for name, count in (("order", order), ("segments", segments)):
        if not isinstance(count, int) or count < 1:
            raise ModelError(f"{name} must be a whole number from 1, not {count!r}.")
    parts = [chain] if isinstance(chain, Span | Jump) else list(chain)
    if not parts:
        raise ModelError("the chain is empty. Give it a Span.")
    steps = []
    for number, part in enumerate(parts, 1):
        if isinstance(part, Span):
            steps.append(_divided(_checked(part, number), np.zeros(6), segments=segments))
        elif isinstance(part, Jump):
            jump = as_floats([0, 0, part.kink, -part.fx, -part.fy, -part.mz])
            steps.append(_divided(Span(0.0, 1.0), jump, segments=1))
        else:
            raise ModelError(f"part {number} of the chain must be a Span or a Jump, not {type(part).__name__}.")
    return steps


def _checked(span: Span, number: int) -> Span:
    """Raise for a wrong number that is known. One that is traced turns the result to NaN."""
    valid: Any = True
    for name, holds in (("length", span.length >= 0), ("EI", span.EI > 0), ("EA", span.EA > 0)):
        if not is_traced(holds) and not holds:
            raise ModelError(f"part {number} of the chain: {name} must be positive, not {getattr(span, name)}.")
        valid &= holds
    return eqx.tree_at(lambda s: s.length, span, span.length * namespace(valid).where(valid, 1.0, np.nan))


@compiled
def _divided(span: Span, jump: Float[Array, "6"], *, segments: int) -> _SegmentAndJump:
    first, last = jnp.array([q if isinstance(q, tuple) else (q, q) for q in (span.qx, span.qy, span.mz)], float).T
    change = (last - first) / segments
    section = RodProperties(*jnp.array([span.EA, span.EI, span.curvature]))
    step = _SegmentAndJump(jnp.asarray(span.length / segments), section, Trapezoid(first, change), jump)
    step = jax.tree.map(lambda a: jnp.broadcast_to(a, (segments, *jnp.shape(a))), step)
    return step._replace(load=step.load._replace(value=first + change * jnp.arange(segments)[:, None]))


@compiled
def _transferred(start: Float[Array, "6"], steps: list[_SegmentAndJump], *, order: int, along: bool) -> TransferState:
    states = _states(start, steps, order)
    return TransferState(*(states.T if along else states[-1]))


def _states(start: Float[Array, "6"], steps: list[_SegmentAndJump], order: int) -> Float[Array, "state 6"]:
    def advance(state: Array, _: Index, step: _SegmentAndJump) -> tuple[Array, Array]:
        t, zero = TransferState(*state), jnp.zeros(())
        # Each segment is measured from an unstrained copy of itself, laid along the tangent at its start.
        axis, curvature = Vector.at_angle(t.theta), jnp.asarray(step.section.curvature)
        local = StateVector(zero, zero, zero, t.Fx, t.Fy, t.M)
        end = elastica_series(local, axis, step.length, step.section, step.load, None, order=order).end
        chord = arc_chord(axis, step.length, curvature)
        x, y, theta = t.x + chord.x + end.ux, t.y + chord.y + end.uy, t.theta + curvature * step.length + end.rz
        state = jnp.stack([x, y, theta, end.fx, end.fy, end.m]) + step.jump
        return state, state

    segments = jax.tree.map(lambda *rows: jnp.concatenate(rows), *steps)
    count = len(segments.length)
    return jnp.concatenate([start[None], scan_segments(advance, start, segments, count, length=count)[1]])


@compiled
def _tangent(start: Float[Array, "6"], steps: list[_SegmentAndJump], *, order: int) -> Float[Array, "6 6"]:
    # Moving the start moves the end alike, so x and y take no tangent directions.
    columns = jax.jacfwd(lambda rest: _states(start.at[2:].set(rest), steps, order)[-1])(start[2:])
    return jnp.concatenate([jnp.eye(6, 2), columns], axis=1)

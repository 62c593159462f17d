"""`transfer` and `tangent_transfer_matrix`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.elements.propagation import scan_segments
from jaxbeam.elements.transfer import plane, space
from jaxbeam.elements.transfer.chain import Chain, Jump, SpaceTransferState, Span, Step, TransferState, checked_parts
from jaxbeam.errors import ModelError
from jaxbeam.numerics import rotations
from jaxbeam.numerics.arrays import as_floats
from jaxbeam.numerics.loops import Index
from jaxbeam.runtime.compiling import compiled
from jaxbeam.runtime.settings import require_float64

Rows = Float[Array, " row"]


def transfer(start: Any, chain: Chain, *, order: int = 6, segments: int = 10, along: bool = False) -> Any:
    """Carry the state (x, y, θ, Fx, Fy, M), or its twelve numbers in space, from the start of a chain to its end.

    This is the bare method: it neither estimates nor controls its error, which falls as segments^−order and grows
    along the chain like exp(s √(N/EI)) under tension. `large_displacement` does both.

    Args:
        start: Six numbers, or a `TransferState`; in space twelve, or a `SpaceTransferState`. The result is of its kind.
        chain: A `Span`, or spans and jumps in order.
        order: The degree of each segment's Taylor polynomial.
        segments: The number of equal segments a span.
        along: Return arrays: the start state, then the state after every segment and every jump.
    """
    return _transferred(*_problem(start, chain, order, segments), order=order, along=bool(along))


def tangent_transfer_matrix(start: Any, chain: Chain, *, order: int = 6, segments: int = 10) -> Float[Array, "row row"]:
    """The derivative of `transfer`'s end state (rows) with respect to its start state (columns), by autodiff.

    In space the rows and the columns of the rotations are spins: small further rotations about the global axes.
    """
    return _tangent(*_problem(start, chain, order, segments), order=order)


def _problem(start: Any, chain: Chain, order: int, segments: int) -> tuple[Rows, list[Step]]:
    require_float64()
    state = as_floats(start)
    if state.shape not in ((6,), (12,)):
        forms = "six numbers, (x, y, theta, Fx, Fy, M), or twelve in space"
        raise ModelError(f"start must be {forms}, but has the shape {state.shape}.")
    for name, count in (("order", order), ("segments", segments)):
        if not isinstance(count, int) or count < 1:
            raise ModelError(f"{name} must be a whole number from 1, not {count!r}.")
    in_space, point = len(state) == 12, Span(0.0, 1.0, EIy=1.0, GJ=1.0)
    return state, [
        _divided(part, Jump(), segments=segments, in_space=in_space)
        if isinstance(part, Span)
        else _divided(point, part, segments=1, in_space=in_space)
        for part in checked_parts(chain, in_space=in_space)
    ]


@compiled
def _divided(span: Span, jump: Jump, *, segments: int, in_space: bool) -> Step:
    return (space if in_space else plane).steps_of(span, jump, segments)


@compiled
def _transferred(start: Rows, steps: list[Step], *, order: int, along: bool) -> Any:
    states = _states(start, steps, order)
    return (TransferState if len(start) == 6 else SpaceTransferState)._make(states.T if along else states[-1])


def _states(start: Rows, steps: list[Step], order: int) -> Float[Array, "state row"]:
    def advance(state: Rows, _: Index, step: Step) -> tuple[Rows, Rows]:
        state = (plane if len(state) == 6 else space).advanced(state, step, order)
        return state, state

    segments = jax.tree.map(lambda *rows: jnp.concatenate(rows), *steps)
    count = len(segments.length)
    return jnp.concatenate([start[None], scan_segments(advance, start, segments, count, length=count)[1]])


@compiled
def _tangent(start: Rows, steps: list[Step], *, order: int) -> Float[Array, "row row"]:
    def end_twice(rest: Array) -> tuple[Rows, Rows]:
        end = _states(start.at[axes:].set(rest), steps, order)[-1]
        return end, end

    # Moving the start moves the end alike, so the position takes no tangent directions.
    axes = 2 if len(start) == 6 else 3
    columns, end = jax.jacfwd(end_twice, has_aux=True)(start[axes:])
    if axes == 3:
        columns = columns.at[3:6].set(rotations.spin_of(end[3:6, None], columns[3:6]))
        columns = columns.at[:, :3].set(columns[:, :3] @ rotations.change_of(start[3:6, None], jnp.eye(3)))
    return jnp.concatenate([jnp.eye(len(start), axes), columns], axis=1)

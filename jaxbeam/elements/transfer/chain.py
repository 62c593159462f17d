"""The parts of a chain, and the states that are carried along it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.elements.state_vector import Trapezoid
from jaxbeam.errors import ModelError
from jaxbeam.model.fields import floats
from jaxbeam.model.loads import Intensity
from jaxbeam.numerics.arrays import Lanes, Number, is_traced, namespace


class TransferState(NamedTuple):
    """Position and angle of a section, and the forces on the face that looks along the chain, in global axes."""

    x: Lanes
    y: Lanes
    theta: Lanes
    Fx: Lanes
    Fy: Lanes
    M: Lanes


class SpaceTransferState(NamedTuple):
    """The same in space. The rotation vector takes the global axes to the section's, whose x is its normal."""

    x: Lanes
    y: Lanes
    z: Lanes
    rx: Lanes
    ry: Lanes
    rz: Lanes
    Fx: Lanes
    Fy: Lanes
    Fz: Lanes
    Mx: Lanes
    My: Lanes
    Mz: Lanes


class Span(eqx.Module):
    """A uniform stretch of a chain, with dead line loads per undeformed length: each a number or (first, last).

    `EI` and `curvature` are about local z. In space it needs `EIy` and `GJ` too, and `twist` is its rate when unloaded.
    """

    length: Number = eqx.field(converter=floats)
    EI: Number = eqx.field(converter=floats)
    EA: Number = eqx.field(default=math.inf, converter=floats)
    curvature: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    qx: Intensity = eqx.field(default=0.0, converter=floats, kw_only=True)
    qy: Intensity = eqx.field(default=0.0, converter=floats, kw_only=True)
    mz: Intensity = eqx.field(default=0.0, converter=floats, kw_only=True)
    EIy: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    GJ: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    twist: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    qz: Intensity | None = eqx.field(default=None, converter=floats, kw_only=True)
    mx: Intensity | None = eqx.field(default=None, converter=floats, kw_only=True)
    my: Intensity | None = eqx.field(default=None, converter=floats, kw_only=True)


class Jump(eqx.Module):
    """A point of a chain with a kink and dead loads.

    The kink is an angle about local z or, in space, a rotation vector in the axes of the section before it.
    """

    kink: Any = eqx.field(default=0.0, converter=floats, kw_only=True)
    fx: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    fy: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    mz: Number = eqx.field(default=0.0, converter=floats, kw_only=True)
    fz: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    mx: Number | None = eqx.field(default=None, converter=floats, kw_only=True)
    my: Number | None = eqx.field(default=None, converter=floats, kw_only=True)


Chain = Span | Sequence[Span | Jump]

_OUT_OF_PLANE = ("twist", "qz", "mx", "my", "fz")


def checked_parts(chain: Chain, *, in_space: bool) -> list[Span | Jump]:
    """Raise for a wrong number that is known. One that is traced turns the result to NaN."""
    parts = [chain] if isinstance(chain, Span | Jump) else list(chain)
    if not parts:
        raise ModelError("the chain is empty. Give it a Span.")
    return [_checked(part, f"part {number} of the chain", in_space) for number, part in enumerate(parts, 1)]


def _checked(part: Any, where: str, in_space: bool) -> Span | Jump:
    if not isinstance(part, Span | Jump):
        raise ModelError(f"{where} must be a Span or a Jump, not {type(part).__name__}.")
    for name in (name for name in _OUT_OF_PLANE if not in_space and getattr(part, name, None) is not None):
        raise ModelError(f"{where}: {name} lies out of the plane. Remove it, or start with twelve numbers.")
    if isinstance(part, Jump):
        if (len(part.kink),) * in_space != (3,) if isinstance(part.kink, tuple) else np.ndim(part.kink):
            raise ModelError(f"{where}: kink must be one angle or, in space, three.")
        return part
    valid: Any = True
    for name in ("length", "EI", "EA", "EIy", "GJ")[: 3 + 2 * in_space]:
        if (value := getattr(part, name)) is None:
            raise ModelError(f"{where}: in space a Span needs {name}.")
        holds = value >= 0 if name == "length" else value > 0
        if not is_traced(holds) and not holds:
            raise ModelError(f"{where}: {name} must be positive, not {value}.")
        valid &= holds
    return eqx.tree_at(lambda s: s.length, part, part.length * namespace(valid).where(valid, 1.0, np.nan))


class Step(NamedTuple):
    """A segment, then a jump. Either may be empty."""

    length: Lanes
    section: Float[Array, " property"]
    load: Trapezoid
    jump: Float[Array, " row"]


def equal_steps(length: Number, section: list[Any], loads: list[Any], jump: Array, segments: int) -> Step:
    """A row for each segment of a span. A load may be None."""
    first, last = jnp.array([q if isinstance(q, tuple) else (0.0 if q is None else q,) * 2 for q in loads], float).T
    change = (last - first) / segments
    step = Step(jnp.asarray(length / segments), jnp.array(section), Trapezoid(first, change), jump)
    step = jax.tree.map(lambda a: jnp.broadcast_to(a, (segments, *jnp.shape(a))), step)
    return step._replace(load=step.load._replace(value=first + change * jnp.arange(segments)[:, None]))

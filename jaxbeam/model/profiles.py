"""The tapers of a packed model, as polynomials in the place along each member."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxbeam.model.packing import Frame
from jaxbeam.model.taper import STATIONS
from jaxbeam.numerics.arrays import namespace

Profile = Float[Array, "power member"]

_FIT = np.linalg.inv(np.vander(STATIONS, increasing=True))
_SAMPLES = np.vander((1 - np.cos(np.linspace(0, np.pi, 65))) / 2, len(STATIONS), increasing=True)


def tapers(frame: Frame, *fields: str) -> bool:
    """Whether any of these fields tapers in any member; with none named, any field."""
    return any(
        name.startswith("taper.") and (not fields or name.split(".")[1] in fields) for name in frame.members.columns
    )


def profile(frame: Frame, field: str) -> Profile:
    """Of a field's ratio to its value at mid-length."""
    changes = namespace(frame.numbers).stack([frame.members[f"taper.{field}.{i}"] for i in range(len(STATIONS))])
    return np.eye(len(STATIONS), 1) + _FIT @ changes


def sampled(polynomials: Any, derivative: int = 0) -> Float[Array, "point ..."]:
    """Densely enough to bound them."""
    slope = np.linalg.matrix_power(np.diag(np.arange(1.0, len(STATIONS)), 1), derivative)
    return namespace(polynomials).tensordot(_SAMPLES @ slope, polynomials, 1)


def least(frame: Frame, field: str) -> Float[Array, " member"]:
    return (
        frame.members[field] * sampled(profile(frame, field)).min(0) if tapers(frame, field) else frame.members[field]
    )

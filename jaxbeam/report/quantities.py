"""The values along members that pictures show, and when one is only rounding."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbeam.report.wireframe import Samples, Values, Wireframe
from jaxbeam.results.state import Shape
from jaxbeam.results.stresses import known_keys

_ROUNDING = 1e-7  # of the greatest force


class Diagram(NamedTuple):
    title: str
    axis: int  # the local one along which it is drawn
    side: int  # of that, for a positive value
    power: int  # of the length in its unit, beside a force


_PLANE = {
    "N": Diagram("Axial force N, tension positive", 1, 1, 0),
    "V": Diagram("Shear V", 1, 1, 0),
    "M": Diagram("Bending moment M, on the tension side", 1, -1, 1),
}
_SPACE = {
    "N": Diagram("Axial force N", 1, 1, 0),
    "V": Diagram("Shear V, along y", 1, 1, 0),
    "Vz": Diagram("Shear Vz", 2, 1, 0),
    "T": Diagram("Torque T", 1, 1, 1),
    "M": Diagram("Moment M, about z", 1, -1, 1),
    "My": Diagram("Moment My", 2, 1, 1),
    "B": Diagram("Bimoment B", 1, 1, 2),
}
_PRESSURE = {"pressure": Diagram("Foundation pressure, per length", 1, -1, -1)}
STRESSES = {
    "stress": Diagram("Normal stress at the extreme fibre", 1, 1, -2),
    "shear_stress": Diagram("Shear stress", 1, 1, -2),
    "von_mises": Diagram("Von Mises stress", 1, 1, -2),
}


def force_diagrams(wire: Wireframe) -> dict[str, Diagram]:
    is_bedded = np.any(wire.frame.members["foundation"] + wire.frame.members["foundation_shear"])
    return (_SPACE if wire.is_space else _PLANE) | (_PRESSURE if is_bedded else {})


def stress_diagrams(wire: Wireframe) -> dict[str, Diagram]:
    """Those that some member's section gives."""
    known = max(known_keys(wire.frame.layout), key=len)
    return {key: STRESSES[key] for key in known}


def without_rounding(wire: Wireframe, states: Sequence[Values]) -> list[Values]:
    diagrams = force_diagrams(wire)
    force = max(abs(values[key]).max() / wire.size**each.power for values in states for key, each in diagrams.items())
    floors = {key: _ROUNDING * force * wire.size**each.power for key, each in diagrams.items()}
    return [values | {key: values[key] * (abs(values[key]) > floors[key]) + 0.0 for key in floors} for values in states]


def with_peaks(key: str, samples: Samples, state: Shape, values: Values) -> np.ndarray:
    if samples.are_dense:
        return values[key]
    return samples.with_peaks(values[key], *np.asarray(state.extremes)[:, state.kinds.values._fields.index(key)])

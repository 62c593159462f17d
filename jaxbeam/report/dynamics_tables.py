"""Harmonic responses, response spectra and time histories as sentences and tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbeam.model.support import DOFS
from jaxbeam.report.tables import LabelledRows, Part, Table, floors_of, parts_of, shape_tables, table
from jaxbeam.report.wireframe import Wireframe
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.response_spectrum import ResponseSpectrum

_MOST_IN_FULL = 5  # frequencies, whose whole states are listed
_FEW_MEMBERS = 30
_MIDDLE = "middle of "


def leading_translations(result: Harmonic | TimeHistory, count: int = 3) -> dict[tuple[str, str], np.ndarray]:
    """By place and degree of freedom, the values of those that move most: one for each axis, and then others.

    The places are the nodes; and the middles of the members too, if those move much more, as on a simple span.
    """
    frame, states = result.frame, result.states

    def translations(places: Mapping[str, Any]) -> dict[tuple[str, str], np.ndarray]:
        dofs = DOFS[frame.layout.dimension][: frame.layout.dimension]
        return {(place, dof): np.asarray(getattr(values, dof)) for place, values in places.items() for dof in dofs}

    every = translations(states.displacements)
    if len(frame.layout.members) <= _FEW_MEMBERS:
        halves = zip(frame.names.members, Wireframe(frame).lengths / 2, strict=True)
        inside = translations({_MIDDLE + name: states.along(name, half) for name, half in halves})
        at_middles, at_nodes = (np.abs(list(curves.values())).max() for curves in (inside, every))
        every |= inside if at_middles > 2 * at_nodes else {}
    ranked = sorted(every, key=lambda key: -abs(every[key]).max())
    firsts = list({dof: (node, dof) for node, dof in reversed(ranked)}.values())
    chosen, visible = {}, 0.02 * abs(every[ranked[0]]).max()
    for key in sorted(ranked, key=lambda key: key not in firsts):
        # A curve that would lie on the axis, or on another, is left out.
        if len(chosen) < count and all(abs(every[key] - other).max() >= visible for other in (0, *chosen.values())):
            chosen[key] = every[key]
    return chosen


def spectrum_totals(result: ResponseSpectrum) -> list[Part]:
    rows = [((str(number),), row) for number, row in enumerate(result.mode_table(), 1)]
    modes = f"{len(rows)} mode{'s' * (len(rows) > 1)} with {result.mass_share:.1%} of the mass"
    floors = {"mass_share": 1e-10, "base_shear": 1e-10 * float(result.base_shear)}
    return [f"Base shear {result.base_shear:.6g}, from {modes}.", table("Modes", ["mode"], rows, floors)]


@parts_of.register
def _(result: ResponseSpectrum) -> list[Part]:
    peaks = (part.headed(f"Peak {part.heading.lower()}") for part in shape_tables(result, result.to_dict()))
    return [*spectrum_totals(result), *peaks]


def summary(result: Harmonic | TimeHistory, in_full: bool) -> list[Part]:
    leading = leading_translations(result)
    if isinstance(result, Harmonic):
        peaks = {key: int(abs(values).argmax()) for key, values in leading.items()}
        rows = [(key, _polar(leading[key][i]) | {"omega": float(result.omega[i])}) for key, i in peaks.items()]
        return [table("Greatest amplitudes", ["where", ""], rows, {})]
    rows, envelope = [], result.envelope
    for place, dof in leading:
        name = place if place in envelope.displacements else place.removeprefix(_MIDDLE)
        values = envelope.displacements[name] if name == place else envelope.members[name].along
        rows.append(((name, dof), _extremes(getattr(values, dof)._asdict())))
    forces = "" if result.force_error is None else f", and {result.force_error:.0e} in the forces"
    error = f"The members' series and the modes leave about {result.error:.0e} of the peak displacement{forces}."
    return [table(f"Greatest displacements up to time {result.duration:g}", ["where", ""], rows, {}), error * in_full]


def _polar(value: complex) -> dict[str, float]:
    return {"amplitude": abs(value), "phase": float(np.angle(value))}


def _extremes(envelope: dict[str, Any]) -> dict[str, float]:
    return {key: float(envelope[key]) for key in ("max", "max_time", "min", "min_time")}


@parts_of.register
def _(result: Harmonic) -> list[Part]:
    leading, omega = leading_translations(result), np.asarray(result.omega)
    rows: LabelledRows = [
        (
            (f"{w:.6g}",),
            {
                f"{part} {node}.{dof}": size
                for (node, dof), values in leading.items()
                for part, size in _polar(values[i]).items()
            },
        )
        for i, w in enumerate(omega)
    ]
    parts: list[Part] = [table("Frequency response", ["omega"], rows, {})]
    greatest = int(abs(next(iter(leading.values()))).argmax())
    for i in range(len(omega)) if len(omega) <= _MOST_IN_FULL else [greatest]:
        tables = shape_tables(state := result.amplitudes[i], state.to_dict())
        parts += [each.headed(f"Amplitudes of the {each.heading.lower()} at omega = {omega[i]:.6g}") for each in tables]
    return parts


@parts_of.register
def _(result: TimeHistory) -> list[Part]:
    leading, envelope = leading_translations(result), result.envelope_dict()
    rows = [
        ((f"{time:.6g}",), {f"{node}.{dof}": values[i] for (node, dof), values in leading.items()})
        for i, time in enumerate(np.asarray(result.times))
    ]
    envelope["members"] = {name: places["along"] for name, places in envelope["members"].items()}
    cells = [cell for items in envelope.values() for item in items.values() for cell in item.items()]
    floors = floors_of(result.frame, [((), {key: entry[side]}) for key, entry in cells for side in ("max", "min")])

    def extremes(heading: str) -> Table:
        rows = [
            ((name, key), _extremes(entry))
            for name, item in envelope[heading].items()
            for key, entry in item.items()
            if max(entry["max"], -entry["min"]) > floors[key]
        ]
        return table(f"Envelope of {heading}", ["member" if heading == "members" else "node", ""], rows, {})

    history = table("History", ["time"], rows, {})
    return [*summary(result, True)[1:], *map(extremes, envelope), history._replace(is_folded=len(rows) > 60)]

"""What governs a result, and where: the head of its report, and what `print` shows."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbeam.analyses.collapse.pushover.result import Pushover
from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.analyses.stability import Stability
from jaxbeam.report import dynamics_tables
from jaxbeam.report.motion import Motion
from jaxbeam.report.quantities import force_diagrams, stress_diagrams
from jaxbeam.report.tables import (
    STABILITY,
    Part,
    Table,
    collapse_heading,
    floors_of,
    hinge_table,
    parts_of,
    pushover_parts,
    table,
)
from jaxbeam.report.wireframe import Wireframe
from jaxbeam.results.collapse import Collapse
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.modes import Modal
from jaxbeam.results.response_spectrum import ResponseSpectrum
from jaxbeam.results.shakedown import Shakedown
from jaxbeam.results.state import Shape, State, sample, sample_stresses
from jaxbeam.results.stresses import has_signs

_STRESSES = {"stress": (0, 1), "shear_stress": (2, None), "von_mises": (3, None)}  # a max and a min, in `Stresses`
_POINTS = 129


class _Extreme(NamedTuple):
    value: float
    where: str
    state: str


def governing_result(result: Combinations) -> Any:
    """Of results that are no states, that with the lowest factor or eigenvalue."""
    lowest = [int(entry.min_index) for entry in result.envelope.values() if hasattr(entry, "min_index")]
    return result[result.names[lowest[0] if lowest else 0]]


@functools.singledispatch
def governing(result: Any, in_full: bool) -> list[Part]:
    """`in_full` adds what takes longer, or more lines: the stresses and the reactions."""
    return parts_of(result)[: 2 if isinstance(result, Shakedown) else 1]


@governing.register
def _(state: Shape, in_full: bool) -> list[Part]:
    stable = getattr(state, "stable", None)
    factor = f"At load factor {state.factor:.7g}." if hasattr(state, "factor") else ""  # pyright: ignore[reportAttributeAccessIssue]
    words = " ".join(filter(None, (factor, STABILITY[None if stable is None else bool(stable)])))
    return [words, *_extremes({"": state}, in_full and isinstance(state, State))]


@governing.register
def _(result: Combinations, in_full: bool) -> list[Part]:
    if isinstance(result.batch, State):
        return _extremes(dict(result.combinations), in_full and not isinstance(result.batch, ResponseSpectrum))
    if not result.envelope:
        return [part for name, one in result.combinations.items() for part in (name, *governing(one, in_full))]
    ((key, _),), worst = result.envelope.items(), governing_result(result)
    column = key.removesuffix("s")
    rows = [((name,), {column: np.ravel(getattr(one, key))[0]}) for name, one in result.combinations.items()]
    return [table("By combination", ["combination"], rows, {}), f"{worst.title} governs.", *governing(worst, in_full)]


@governing.register
def _(result: Modal, _in_full: bool) -> list[Part]:
    heading, rows = result.table()
    labelled = [
        ((str(i), _described(mode)), row) for i, (mode, row) in enumerate(zip(result.modes, rows, strict=True), 1)
    ]
    return [table(heading, ["mode", ""], labelled, {})]


@governing.register
def _(result: Stability, _in_full: bool) -> list[Part]:
    return [parts_of(result)[0], f"The mode: {_described(result.mode)}." if result.kind != "stable" else ""]


@governing.register
def _(result: Collapse, _in_full: bool) -> list[Part]:
    ending = f"Collapse load factor {result.factor:.7g}, by {result.kind}, after {len(result.events)} events."
    if result.kind not in ("mechanism", "instability"):
        ending = f"{collapse_heading(result, 7)}, after {len(result.events)} events."
    return [ending, hinge_table(result), *(pushover_parts(result) if isinstance(result, Pushover) else ())]


@governing.register
def _(path: Path, in_full: bool) -> list[Part]:
    rows = [((point.kind,), {"factor": float(point.factor)}) for point in path.critical_points]
    ending = f"{len(path.states)} states, to load factor {path.final.factor:.7g}."
    return [ending, table("Critical points", [""], rows, {}), *_extremes({"": path.final}, in_full, "At the end")]


@governing.register
def _(result: Equilibria, _in_full: bool) -> list[Part]:
    stable = sum(bool(state.stable) for state in result.states)
    return [f"{len(result.states)} equilibria were found, {stable} of them known to be stable. There may be others."]


@governing.register
def _(result: ResponseSpectrum, _in_full: bool) -> list[Part]:
    return [*dynamics_tables.spectrum_totals(result), *_extremes({"": result}, False, "Greatest and least peaks")]


@governing.register
def _(result: Harmonic | TimeHistory, in_full: bool) -> list[Part]:
    return dynamics_tables.summary(result, in_full)


def _described(mode: Shape) -> str:
    samples = (wire := Wireframe(mode.frame)).samples(int(mode.fields.detail))
    return Motion(wire, samples, wire.values(mode, samples)).description()


def _extremes(states: Mapping[str, Any], in_full: bool, heading: str = "Governing results") -> list[Part]:
    first = next(iter(states.values()))
    wire, fields = Wireframe(first.frame), first.kinds.values._fields
    tables = np.array([state.extremes for state in states.values()])
    keys = [*force_diagrams(wire), *(key for key in fields if key[0] == "u")]
    # A peak is the root of a square, which has lost half its digits near zero.
    noise = 1 if has_signs(first.fields) else 100
    floors = floors_of(wire.frame, [((), {key: noise * abs(tables[:, :, fields.index(key)]).max() for key in keys})])

    def extreme(values: np.ndarray, sign: int, read: Callable[..., Any], row: int, floor: float) -> _Extreme | None:
        state, member = np.unravel_index(np.nanargmax(sign * values), values.shape)
        if abs(values[state, member]) <= floor:
            return None
        name, one = list(states.items())[state]
        at = _place(wire, int(member), lambda *where: sign * np.asarray(read(one, *where)[row]), floor)
        return _Extreme(values[state, member], f"{wire.frame.names.members[member]}{at}", name)

    rows: dict[str, list[_Extreme | None]] = {}
    for key, row in ((key, fields.index(key)) for key in keys):
        rows[key] = [extreme(tables[:, i, row], sign, sample, row, floors[key]) for i, sign in enumerate((1, -1))]
    for key in stress_diagrams(wire) if in_full else ():
        stresses = np.array([jax.device_get(state.stresses) for state in states.values()])
        floor, sides = 1e-8 * float(np.nanmax(abs(stresses))), zip(_STRESSES[key], (1, -1), strict=True)
        rows[key] = [
            None if i is None else extreme(stresses[:, i], sign, sample_stresses, i, floor) for i, sign in sides
        ]
    by_heading = {heading: rows, "Governing reactions": _reactions(wire, states) if in_full else {}}
    return [_extreme_table(*pair, len(states) > 1) for pair in by_heading.items()]


def _place(wire: Wireframe, member: int, read: Callable[..., np.ndarray], floor: float) -> str:
    """Where along a member a value is greatest."""
    length, (low, best, high) = wire.lengths[member], (0.0, 0.5, 1.0)
    for is_first in (True, False, False):
        xi = np.linspace(low, high, _POINTS)
        values = read(np.full(_POINTS, member), xi * length)
        if is_first and np.ptp(values) <= floor:
            return ""
        low, best, high = xi[np.clip(values.argmax() + np.arange(-1, 2), 0, _POINTS - 1)]
    is_end = abs(best - 0.5) > 0.5 - 1e-5
    return f" at {wire.frame.names.nodes[wire.ends[member, round(best)]]}" if is_end else f", s = {best * length:.4g}"


def _reactions(wire: Wireframe, states: Mapping[str, State]) -> dict[str, list[_Extreme | None]]:
    supports, names, rows = list(wire.frame.layout.supports), list(states), {}
    forces = np.array([state.node_reactions for state in states.values()])[..., supports]
    by_key = dict(zip(states[names[0]].kinds.reaction._fields, forces.swapaxes(0, 1), strict=True))
    floors = floors_of(wire.frame, [((), {key: abs(values).max(initial=0) for key, values in by_key.items()})])
    for key, values in by_key.items() if supports else ():
        places = [np.unravel_index((sign * values).argmax(), values.shape) for sign in (1, -1)]
        found = [_Extreme(values[at], wire.frame.names.nodes[supports[at[1]]], names[at[0]]) for at in places]
        rows[key] = [each if abs(each.value) > floors[key] else None for each in found]
    return rows


def _extreme_table(heading: str, rows: Mapping[str, list[_Extreme | None]], is_combined: bool) -> Table:
    def cells(extreme: _Extreme | None, key: str, side: str) -> list[str]:
        nothing = "" if side == "min" and _STRESSES.get(key, (0, 0))[1] is None else "0"
        return ([f"{extreme.value:.6g}", *extreme[1:]] if extreme else [nothing, "", ""])[: 2 + is_combined]

    lines = [
        [key, *cells(high, key, "max"), *cells(low, key, "min")] for key, (high, low) in rows.items() if high or low
    ]
    header = ["", *(word for side in ("max", "min") for word in (side, "where", "under")[: 2 + is_combined])]
    return Table(heading, 1, [header, *lines] if lines else [], keyed=0)

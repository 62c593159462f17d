"""What the interactive view shows, as data for its script: members, sections, loads, and the values of each state."""

import base64
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxbeam.analyses.collapse.pushover.result import Pushover
from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.analyses.request import request_of
from jaxbeam.analyses.stability import Stability
from jaxbeam.errors import ModelError
from jaxbeam.files.describing import named_sections
from jaxbeam.model.checks import check_numbers
from jaxbeam.model.loads import actions
from jaxbeam.model.model import Model
from jaxbeam.model.notes import notes_of
from jaxbeam.model.packing import pack
from jaxbeam.report.headings import spelled, unit_of
from jaxbeam.report.load_arrows import LoadArrows, Loading
from jaxbeam.report.motion import Motion
from jaxbeam.report.quantities import force_diagrams, stress_diagrams, with_peaks, without_rounding
from jaxbeam.report.section_outlines import section_outlines
from jaxbeam.report.wireframe import Samples, Wireframe, polyline, vector
from jaxbeam.results.collapse import Collapse
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.modes import Modal
from jaxbeam.results.response_spectrum import ResponseSpectrum
from jaxbeam.results.result import type_name
from jaxbeam.results.state import Shape, State

_POINTS, _MOST_STEPS = 12000, 32  # over all members, and of one
_MOST_STATES = 40  # of a path
_MOST_TAGS = 300

# A name, a shape or None, which loads to draw with it, and whether it is elastic.
Shown = tuple[str, Shape | None, Loading | None, bool]


def scene(item: Any) -> dict[str, Any]:
    model = item if isinstance(item, Model) else (request := request_of(item)) and request.model
    shown = list(_shown(item, model))
    if not shown and model is None:
        raise ModelError(f"this {type_name(item)} has no shape to view. Use plot, or view its model.")
    shown = shown or list(_shown(model, model))
    if (first := shown[0][1]) is None:
        check_numbers(frame := pack(model))  # pyright: ignore[reportArgumentType]
    else:
        frame = first.frame
    wire = Wireframe(frame)
    is_straight = first is None and not wire.arcs.any() and not frame.profiles
    most = min(_POINTS, _MOST_STEPS * len(wire.lengths) * (1 + 3 * (len(wire.lengths) < 8)))
    samples = wire.evenly(3) if is_straight else wire.samples(1, most, fewest=4)
    units = dict(getattr(item, "units", ()) or (notes_of(model).get("units", {}) if model else {}))
    diagrams = force_diagrams(wire) | stress_diagrams(wire)
    return {
        "title": getattr(item, "title", ""),
        "choice": "load case" if first is None else _choice(item),
        "hasEnvelope": isinstance(item, Combinations) and isinstance(item.batch, State) and len(shown) > 1,
        "diagrams": {key: diagram._asdict() for key, diagram in diagrams.items()},
        "units": {key: spelled(unit_of(key) or "", units) if units else "" for key in (*diagrams, "ux")},
        "states": [_state(wire, samples, *each) for each in shown],
    } | _frame(wire, samples, model)


def _choice(item: Any) -> str:
    return "combination" if isinstance(item, Combinations) else "mode" if isinstance(item, Modal) else "state"


def _spread(count: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, _MOST_STATES)).round().astype(int).tolist()


def _shown(item: Any, model: Model | None) -> Iterator[Shown]:
    if isinstance(item, Model):
        has_cases = len(item.cases) > 1 and all(each.case for each in actions(item.loads, item.supports).values())
        yield from ((case, None, Loading(item, case=case), False) for case in item.cases * has_cases)
        yield "all loads", None, Loading(item), False
    elif isinstance(item, ResponseSpectrum):
        yield "peaks", item, None, False
    elif isinstance(item, Harmonic):
        for row in _spread(len(item.omega)):
            yield f"amplitudes at omega {item.omega[row]:.6g}", item.amplitudes[row], None, False
    elif isinstance(item, TimeHistory):
        yield from ((f"time {item.times[row]:.6g}", item.states[row], None, True) for row in _spread(len(item.times)))
    elif isinstance(item, Shape):
        loading = Loading(model, float(getattr(item, "factor", 1.0))) if isinstance(item, State) else None
        yield "", item, loading, isinstance(item, State)
    elif isinstance(item, Combinations):
        for name, single in item.combinations.items():
            parts = _shown(single, (request := request_of(single)) and request.model)
            yield from ((": ".join(filter(None, (name, part))), *rest) for part, *rest in parts)  # pyright: ignore[reportReturnType]
    elif isinstance(item, Modal):
        for number, (mode, row) in enumerate(zip(item.modes, item.table()[1], strict=True), 1):
            yield f"{number}: " + ", ".join(f"{key} {value:.5g}" for key, value in row.items()), mode, None, False
    elif isinstance(item, Stability) and item.kind != "stable":
        yield f"{item.kind} at load factor {item.factor:.6g}", item.mode, Loading(model, float(item.factor)), False
    elif isinstance(item, Collapse) and not (isinstance(item, Pushover) and item.rules.goal):
        loading = Loading(model, float(item.factor))
        yield f"at collapse, load factor {item.factor:.6g}", item.state, loading, False
        yield from [("mechanism", mode, loading, False)] if (mode := getattr(item, "mode", None)) else []
    elif isinstance(item, Path | Pushover | Equilibria):
        rows = set(_spread(len(item.states)))
        for row in sorted(
            rows | set(item.critical_points.row.tolist() if isinstance(item, Path | Pushover) else ()), reverse=True
        ):
            state = item.states[row]
            yield f"{row}: load factor {state.factor:.6g}", state, Loading(model, float(state.factor)), True


def _frame(wire: Wireframe, samples: Samples, model: Model | None) -> dict[str, Any]:
    layout, roots = wire.frame.layout, wire.nodes[wire.ends]
    arms = np.stack([roots, wire.tips], axis=2)[(roots != wire.tips).any(axis=2)]
    try:
        names = named_sections(model)[1] if model else {}
    except ModelError:
        names = {}
    return {
        "members": wire.frame.names.members,
        "nodes": wire.frame.names.nodes,
        "sections": [names.get(id(member.section), "") for member in model.members.values()] if model else [],
        "supports": layout.supports,
        "size": wire.size,
        "longest": wire.longest,
        "camera": wire.camera.tolist(),
        "up": wire.up.tolist(),
        "first": [0, *samples.breaks.tolist(), len(samples.member)],
        "coordinates": _packed(wire.nodes - wire.nodes.min(axis=0)),
        "origin": wire.nodes.min(axis=0).tolist(),
        "points": _packed(wire.point(*samples) - wire.nodes.min(axis=0)),
        "distances": _packed(samples.xi * wire.lengths[samples.member]),
        "lengths": _packed(wire.lengths),
        "axes": _packed(wire.axes(*samples)[:, 1:]),
        "drawn": _packed(np.asarray(wire.frame.members["drawn"])),
        "links": _packed(polyline([*arms, *wire.nodes[layout.link_nodes.T]]) - wire.nodes.min(axis=0)),
        "outlines": [
            {"members": members.tolist(), "walls": walls, "stations": points.shape[1], "points": _packed(points)}
            for members, points, walls in section_outlines(wire.frame)
        ],
    }


def _state(
    wire: Wireframe, samples: Samples, name: str, shape: Shape | None, loading: Loading | None, is_elastic: bool
) -> dict[str, Any]:
    state: dict[str, Any] = {"name": name, "fields": {}}
    if loading:
        arrows, origin = LoadArrows(wire, loading), wire.nodes.min(axis=0)
        tags = [[text, *(point - origin).tolist()] for text, point, _ in arrows.tags[:_MOST_TAGS]]
        state["loads"] = {"lines": _packed(polyline(arrows.lines) - origin), "tags": tags, "remark": arrows.remark}
    if shape is None:
        return state
    (values,) = without_rounding(wire, [wire.values(shape, samples)])
    fields = {key: with_peaks(key, samples, shape, values) for key in force_diagrams(wire)}
    if is_elastic and stress_diagrams(wire):
        fields |= wire.stresses(shape, samples)
    motion = Motion(wire, samples, values)
    return state | {
        "fields": {key: _packed(field) for key, field in fields.items() if field.any()},
        "moves": _packed(motion.moves),
        "turns": _packed(vector(values, "r")),
        "magnification": float(f"{motion.magnification(is_real=isinstance(shape, State)):.2g}"),
    }


def _packed(values: np.ndarray) -> dict[str, str]:
    return {"float32": base64.b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()}

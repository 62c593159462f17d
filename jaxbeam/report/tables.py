"""Results as sentences and tables, for a terminal or a page."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbeam.analyses.collapse.pushover.result import Pushover
from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.analyses.stability import Stability
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame
from jaxbeam.results.collapse import Collapse, Spot
from jaxbeam.results.influence import Influence
from jaxbeam.results.modes import Modal, Vibration
from jaxbeam.results.moving_load import MovingLoad
from jaxbeam.results.shakedown import SelfStress, Shakedown
from jaxbeam.results.state import PathState, Shape, State
from jaxbeam.results.stresses import KEYS

LabelledRows = Sequence[tuple[Sequence[str], Mapping[str, float]]]

# Columns of one kind differ by these powers of a length, so one that is tiny beside another is only rounding.
_KINDS = (
    dict.fromkeys(("ux", "uy", "uz"), 0) | dict.fromkeys(("rx", "ry", "rz"), -1) | {"warp": -2},
    dict.fromkeys(("fx", "fy", "fz", "N", "V", "Vz"), 0)
    | dict.fromkeys(("mx", "my", "mz", "M", "My", "T"), 1)
    | {"B": 2, "bimoment": 2, "pressure": -1},
    dict.fromkeys(KEYS, 0),
)
_ROUNDING = 1e-8
_PLACE = ("at", "x", "y", "z", "moment", "My", "T", "N")
_PLASTIC = ("rotation", "rotation_y", "twist", "extension")
STABILITY = {True: "The state is stable.", False: "The state is UNSTABLE.", None: ""}


class Table(NamedTuple):
    heading: str
    labels: int  # the first columns, which hold names
    lines: list[list[str]]  # the header first; none if there are no rows
    keyed: int | None = None  # a column that names each row's quantity
    units: Mapping[str, str | None] = {}  # of those columns whose keys do not tell
    is_folded: bool = False

    def columns(self, keeps: Callable[[str], bool]) -> "Table":
        chosen = [i for i, key in enumerate(self.lines[0]) if i < self.labels or keeps(key)]
        return self._replace(lines=[[line[i] for i in chosen] for line in self.lines])

    def headed(self, heading: str) -> "Table":
        return self._replace(heading=heading)


Part = str | Table


def units_of(result: Any) -> str:
    names = dict(getattr(result, "units", ()))
    return f"Units: {names['force']}, {names['length']}, {names['time']} and radians." if names else ""


@functools.singledispatch
def parts_of(result: Any) -> list[Part]:
    raise NotImplementedError(f"no tables are registered for {type(result).__name__}")


@parts_of.register
def _(result: State) -> list[Part]:
    data = result.to_dict()
    return [*shape_tables(result, data), STABILITY[data["stable"]]]


@parts_of.register
def _(result: Modal) -> list[Part]:
    heading, rows = result.table()
    parts: list[Part] = [table(heading, ["mode"], [((str(i),), row) for i, row in enumerate(rows, 1)], {})]
    if isinstance(result, Vibration):
        total, masses = float(result.total_mass), {key: np.asarray(mass) for key, mass in result.effective_mass.items()}
        shares = [
            ((str(i + 1),), {key: 100 * mass[i] / total for key, mass in masses.items()}) for i in range(len(rows))
        ]
        shown = table(f"Effective masses, in percent of {total:.6g}", ["mode"], shares, dict.fromkeys(masses, 1e-8))
        parts.append(shown._replace(units=dict.fromkeys(masses)))
    for number, mode in enumerate(result.modes, 1):
        parts.append(shape_tables(mode, mode.to_dict())[0].headed(f"Mode {number}"))
    return parts


def _spot_table(heading: str, labels: list[str], result: Collapse | Shakedown, rows: LabelledRows) -> Table:
    length = float(np.median(geometry.lengths(jax.device_get(result.frame))))
    floors: dict[str, float] = dict.fromkeys(_PLACE[:4], _ROUNDING * length)
    if result.frame.layout.dimension == 3:
        moment = max((abs(row[key]) for _, row in rows for key in _PLACE[4:7]), default=0.0)
        floors |= dict.fromkeys(_PLACE[4:], 1e-8 * moment) | dict.fromkeys(_PLASTIC, 1e-8)
    return table(heading, labels, rows, floors)


def _numbers(item: Spot, *keys: str) -> dict[str, float]:
    return {key: getattr(item, key) for key in keys if hasattr(item, key)}


def hinge_table(result: Collapse) -> Table:
    hinges = [((str(h.number), h.member), _numbers(h, *_PLACE, *_PLASTIC)) for h in result.mechanism]
    return _spot_table("Mechanism", ["hinge", "member"], result, hinges)._replace(units=dict.fromkeys(_PLASTIC))


def collapse_heading(result: Collapse, digits: int) -> str:
    factor, kind = f"{result.factor:.{digits}g}", result.kind
    if kind in ("mechanism", "instability"):
        return f"Collapse load factor {factor}" + ", by loss of stability" * (kind == "instability")
    return f"No peak up to load factor {factor}" + ", where a hinge reaches its limit" * (kind == "rotation_limit")


@parts_of.register
def _(result: Collapse) -> list[Part]:
    state, held = result.state, ("held",) if any(event.held < 1 for event in result.events) else ()
    events = [((e.kind, str(e.number), e.member), _numbers(e, *held, "factor", *_PLACE)) for e in result.events]
    displacements, reactions, _ = shape_tables(state, state.dict_without_stresses())
    work, ratio = getattr(result, "work", None), "|M|/Mp" if result.frame.layout.dimension == 2 else "utilisation"
    return [
        collapse_heading(result, 9),
        _spot_table("Events", ["", "hinge", "member"], result, events),
        hinge_table(result),
        f"The greatest utilisation is {result.utilisation:.7g}."
        if work is None
        else f"The largest {ratio} is {result.utilisation:.9g}, and the work equation gives {work.factor:.9g}.",
        displacements.headed("Displacements at collapse"),
        reactions.headed("Reactions at collapse"),
        *(pushover_parts(result) if isinstance(result, Pushover) else ()),
    ]


def pushover_parts(result: Pushover) -> list[Part]:
    """What lies beyond the peak, and what has ended the curve."""
    parts: list[Part] = [f"A {point.kind} point at load factor {point.factor:.7g}." for point in result.critical_points]
    if (hinge := result.critical_hinge).number:
        what = (
            "is squashed" if result.ending == "squash" else f"reaches its limit of rotation, {abs(hinge.rotation):.4g}"
        )
        parts.append(f"The curve ends as hinge {hinge.number}, in {hinge.member} at {hinge.at:.4g}, {what}.")
    if result.rules.stops:
        return parts
    hinges = [((str(h.number), h.member), _numbers(h, *_PLACE, "rotation")) for h in result.hinges]
    final = result.final
    return [
        *parts,
        f"The curve ends at load factor {final.factor:.7g}.",
        _spot_table("Hinges at the end", ["hinge", "member"], result, hinges),
        shape_tables(final, final.dict_without_stresses())[0].headed("Displacements at the end"),
    ]


@parts_of.register
def _(result: Stability) -> list[Part]:
    data = result.to_dict()
    if data["mode"] is None:
        return [
            f"Stable up to load factor {data['searched']:.6g}." if data["searched"] else "Stable at every load factor."
        ]
    swings = f", with omega = {data['omega']:.6g}" if data["omega"] else ""
    mode = shape_tables(result.mode, data["mode"])[0].headed("Mode")
    return [f"{data['kind'].capitalize()} at load factor {data['factor']:.7g}{swings}", mode]


@parts_of.register
def _(path: Path) -> list[Part]:
    kinds = dict(zip(path.critical_points.row.tolist(), (point.kind for point in path.critical_points), strict=True))
    states, final = list(path.states), path.final
    farthest = int(abs(final.node_displacements[:2]).sum(0).argmax())
    node = path.goal.dof_and_node[1] if path.goal.dof_and_node else farthest
    name = path.frame.names.nodes[node]
    rows = [((str(i), kinds.get(i) or _steadiness(state)), _moved(state, name)) for i, state in enumerate(states)]
    critical = [((point.kind,), _moved(point, name)) for point in path.critical_points]
    displacements, reactions, _ = shape_tables(final, final.to_dict())
    return [
        table(f"Path, with the displacements of {name}", ["state", ""], rows, floors_of(path.frame, rows)),
        table("Critical points", [""], critical, floors_of(path.frame, rows)),
        displacements.headed("Displacements at the end"),
        reactions.headed("Reactions at the end"),
    ]


@parts_of.register
def _(result: Equilibria) -> list[Part]:
    parts: list[Part] = [f"{len(result.states)} equilibria were found. There may be others."]
    for number, state in enumerate(result.states, 1):
        heading = ", ".join(filter(None, (f"Equilibrium {number}", _steadiness(state))))
        displacements, reactions, _ = shape_tables(state, state.to_dict())
        parts += [displacements.headed(heading), reactions]
    return parts


def _steadiness(state: State) -> str:
    return "" if state.stable is None else "stable" if state.stable else "unstable"


def _moved(state: PathState, node: str) -> dict[str, float]:
    values = {"factor": state.factor} | state.displacement(node)._asdict()
    return {key: float(value) for key, value in values.items()}


def _by_name(rows: Mapping[str, Mapping[str, float]]) -> LabelledRows:
    return [((name,), row) for name, row in rows.items()]


def floors_of(frame: Frame, rows: LabelledRows) -> dict[str, float]:
    """Below these, values are rounding."""
    cells = [cell for _, row in rows for cell in row.items()]
    length, floors = float(np.median(geometry.lengths(jax.device_get(frame)))), {}
    for kind in _KINDS:
        largest = max((abs(value) / length ** kind[key] for key, value in cells if key in kind), default=0.0)
        floors |= {key: _ROUNDING * largest * length**power for key, power in kind.items()}
    return floors


def shape_tables(shape: Shape, data: Mapping[str, Any]) -> list[Table]:
    """The tables of displacements, reactions and members."""
    hidden = () if any(name.startswith("foundation") for name in shape.frame.members.columns) else ("pressure",)
    members: LabelledRows = [
        ((name if where == "start" else "", where), {key: value for key, value in row.items() if key not in hidden})
        for name, places in data["members"].items()
        for where, row in places.items()
    ]
    displacements, reactions = (_by_name(data.get(key, {})) for key in ("displacements", "reactions"))
    floors = floors_of(shape.frame, [*members, *displacements, *reactions])
    return [
        table("Displacements", ["node"], displacements, floors),
        table("Reactions", ["node"], reactions, floors),
        table("Members", ["member", ""], members, floors),
    ]


def table(heading: str, labels: list[str], rows: LabelledRows, floors: Mapping[str, float]) -> Table:
    """A value that a row lacks is left blank."""
    keys = list({key: None for _, values in rows for key in values})

    def cell(key: str, value: float | None) -> str:
        return "" if value is None else "0" if abs(value) <= floors.get(key, 0) else f"{value:.6g}"

    lines = [[*names, *(cell(key, values.get(key)) for key in keys)] for names, values in rows]
    return Table(heading, len(labels), [[*labels, *keys], *lines] if lines else [])


@parts_of.register
def _(result: Combinations) -> list[Part]:
    parts: list[Part] = []
    for name, entry in result.combinations.items():
        parts += [f"Combination {name}", *parts_of(entry)]
    if not isinstance(result.batch, State):
        rows = [
            ((key, side, entry[f"{side}_by"]), {"value": entry[side]})
            for key, entry in result.envelope_dict().items()
            for side in ("min", "max")
        ]
        return [*parts, table("Envelope", ["", "", "combination"], rows, {})]

    envelope, floors = _envelopes(result)
    for heading, items in envelope.items():
        lines = [["member" if heading == "members" else "node", "", "max", "by", "min", "by"]]
        for name, key, entry in ((name, *cell) for name, item in items.items() for cell in item.items()):
            high, low = (entry[side] * (abs(entry[side]) > floors[key]) + 0.0 for side in ("max", "min"))
            if high or low:
                lines.append([name, key, f"{high:.6g}", entry["max_by"], f"{low:.6g}", entry["min_by"]])
        parts.append(Table(f"Envelope of {heading}", 2, lines if lines[1:] else []))
    return parts


def _envelopes(result: Combinations) -> tuple[dict[str, Any], dict[str, float]]:
    envelope, first = result.envelope_dict(), result[result.names[0]]
    envelope["members"] = {name: entry["along"] for name, entry in envelope["members"].items()}
    cells = [cell for items in envelope.values() for item in items.values() for cell in item.items()]
    floors = floors_of(first.frame, [((), {key: entry[side]}) for key, entry in cells for side in ("max", "min")])
    return envelope, floors


def envelope_tables(result: Combinations) -> list[Part]:
    """A row for the max and the min of each node and member, with the number of the combination that gives each."""
    (envelope, floors), numbers = _envelopes(result), {name: i for i, name in enumerate(result.names, 1)}
    legend = ", ".join(f"({number}) {name}" for name, number in numbers.items())
    parts: list[Part] = [f"The envelopes name the combination that governs each value: {legend}."]

    def cell(key: str, entry: Any, side: str) -> str:
        if entry is None or abs(entry[side]) <= floors[key]:
            return "" if entry is None else "0"
        return f"{entry[side]:.6g}\u00a0({numbers[entry[f'{side}_by']]})"

    for heading, items in reversed(envelope.items()):
        keys = [
            key
            for key in {key: None for item in items.values() for key in item}
            if heading != "members" or key not in _KINDS[0]
        ]
        keys = [
            key
            for key in keys
            if any(cell(key, item.get(key), side).strip("0") for item in items.values() for side in ("max", "min"))
        ]
        lines = [
            [name * (side == "max"), side, *(cell(key, item.get(key), side) for key in keys)]
            for name, item in items.items()
            for side in ("max", "min")
        ]
        header = ["member" if heading == "members" else "node", "", *keys]
        parts.append(Table(f"Envelope of {heading}", 2, [header, *lines] if keys else []))
    return parts


@parts_of.register
def _(result: Influence) -> list[Part]:
    data = result.to_dict()
    floors = {"value": 1e-10 * max(abs(data[side]["value"]) for side in ("max", "min"))}
    rows = [(("unit force", side), data[side]) for side in ("max", "min")]
    rows += [(("train", side), entry) for side, entry in (data["train"] or {}).items()]
    standing = f"The model's own loads give {data['standing']:.6g}, which these leave out." * bool(data["standing"])
    return [table(f"Influence line of {result.subject}", ["", ""], rows, floors), standing]


@parts_of.register
def _(result: MovingLoad) -> list[Part]:
    data = result.to_dict()
    peaks = [
        (key, side, int(pick(data[key][side])))
        for key in "MV"
        for side, pick in (("max", np.argmax), ("min", np.argmin))
    ]
    rows = [((key, side), {"value": data[key][side][i], "position": data["positions"][i]}) for key, side, i in peaks]
    reactions = [((node, side), row) for node, sides in data["reactions"].items() for side, row in sides.items()]
    return [
        table(
            "Extremes at the stations", ["", ""], rows, {"value": _ROUNDING * max(abs(row["value"]) for _, row in rows)}
        )._replace(keyed=0),
        table("Reactions", ["node", ""], reactions, floors_of(result.frame, reactions)),
    ]


@parts_of.register
def _(result: Shakedown) -> list[Part]:
    data = result.to_dict()
    failure = "incremental collapse" if data["kind"] == "incremental" else "alternating plasticity"
    sections = [((section.member,), _numbers(section, *_PLACE)) for section in result.sections]
    floors: dict[str, float] = dict.fromkeys(SelfStress._fields, 1e-8 * float(result.frame.members["Mp"].max()))
    return [
        f"Shakedown load factor {data['factor']:.9g}. Above it there is {failure}.",
        _spot_table("Sections that go on yielding", ["member"], result, sections),
        table("Residual moments", ["member"], _by_name(data["residual"]), floors)._replace(
            units=dict.fromkeys(floors, "F·L") | {"N": "F"}
        ),
    ]

"""Models and results as sentences and tables, for a terminal or a page."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbeam.analyses.collapse.first_order import FirstOrderCollapse
from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.analyses.shakedown import Shakedown
from jaxbeam.analyses.stability import Stability
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame
from jaxbeam.model.frame import NumberTable as Numbers
from jaxbeam.model.member import ENDS
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.model.rows import RIGID, TAPERED, numeric_row
from jaxbeam.results.collapse import Collapse, Spot
from jaxbeam.results.influence import Influence
from jaxbeam.results.modes import Modal
from jaxbeam.results.moving_load import MovingLoad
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
_STABILITY = {True: "The state is stable.", False: "The state is UNSTABLE.", None: ""}


class Table(NamedTuple):
    heading: str
    labels: int  # the first columns, which hold names
    lines: list[list[str]]  # the header first; none if there are no rows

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
    return [*_shape(result, data), _STABILITY[data["stable"]]]


@parts_of.register
def _(result: Modal) -> list[Part]:
    heading, rows = result.table()
    parts: list[Part] = [table(heading, ["mode"], [((str(i),), row) for i, row in enumerate(rows, 1)], {})]
    for number, mode in enumerate(result.modes, 1):
        parts.append(_shape(mode, mode.to_dict())[0].headed(f"Mode {number}"))
    return parts


@parts_of.register
def _(result: Collapse) -> list[Part]:
    def numbers(item: Spot, *keys: str) -> dict[str, float]:
        return {key: getattr(item, key) for key in keys}

    place, state = ("at", "x", "y", "moment"), result.state
    held = ("held",) if any(event.held < 1 for event in result.events) else ()
    events = [((e.kind, str(e.number), e.member), numbers(e, *held, "factor", *place)) for e in result.events]
    hinges = [((str(h.number), h.member), numbers(h, *place, "rotation")) for h in result.mechanism]
    floors = dict.fromkeys(place[:3], _ROUNDING * float(np.median(geometry.lengths(jax.device_get(state.frame)))))
    displacements, reactions, _ = _shape(state, state.dict_without_stresses())
    return [
        f"Collapse load factor {result.factor:.9g}" + ", by loss of stability" * (result.kind == "instability"),
        table("Events", ["", "hinge", "member"], events, floors),
        table("Mechanism", ["hinge", "member"], hinges, floors),
        f"The largest |M|/Mp is {result.utilisation:.9g}, and the work equation gives {result.work.factor:.9g}."
        if isinstance(result, FirstOrderCollapse)
        else f"The greatest utilisation is {result.utilisation:.7g}.",
        displacements.headed("Displacements at collapse"),
        reactions.headed("Reactions at collapse"),
    ]


@parts_of.register
def _(result: Stability) -> list[Part]:
    data = result.to_dict()
    if data["mode"] is None:
        return [
            f"Stable up to load factor {data['searched']:.6g}." if data["searched"] else "Stable at every load factor."
        ]
    swings = f", with omega = {data['omega']:.6g}" if data["omega"] else ""
    mode = _shape(result.mode, data["mode"])[0].headed("Mode")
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
    displacements, reactions, _ = _shape(final, final.to_dict())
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
        displacements, reactions, _ = _shape(state, state.to_dict())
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


def _shape(shape: Shape, data: Mapping[str, Any]) -> list[Table]:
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


def model_parts(model: Model) -> list[Part]:
    frame = jax.device_get(pack(model))
    nodes = [
        ((name, " ".join(model.supports[name].fix) if name in model.supports else ""), _given(frame.nodes, row))
        for row, name in enumerate(model.nodes)
    ]
    members = [
        (
            (name, member.start, member.end, " ".join((member.kind, *member.release)).removeprefix("beam").strip()),
            _with_tapers(frame, row),
        )
        for row, (name, member) in enumerate(model.members.items())
    ]
    links = [
        ((" ".join(link.nodes), " ".join(link.rigid_dofs(model.dimension))), jax.tree.map(float, link.springs))
        for link in model.links
    ]
    loads = []
    for number, load in enumerate(model.loads, 1):
        on = next((f'{kind} "{getattr(load, kind)}"' for kind in ("node", "member") if hasattr(load, kind)), "all")
        notes = [note for note in ("constant", "local", "projected") if getattr(load, note, False)]
        values = {name: float(value) for name, value in numeric_row("", load).items()}
        acting = {name.partition(".")[0] for name, value in values.items() if value} | {"at"}
        values = {name: value for name, value in values.items() if name.partition(".")[0] in acting}
        loads.append(((str(number), on, " ".join(filter(None, (load.case, *notes)))), values))
    return [
        table("Nodes", ["node", "support"], nodes, {}),
        table("Members", ["member", "start", "end", "release"], members, {}),
        table("Links", ["nodes", "rigid"], links, {}),
        table("Loads", ["load", "on", ""], loads, {}),
        table("Combinations", [""], _by_name(jax.tree.map(float, model.combinations)), {}),
    ]


def _given(numbers: Numbers, row: int) -> dict[str, float]:
    first = sorted(numbers.columns, key=lambda name: name not in ("x", "y", "z", "E", "A", "I"))
    values = {name: float(numbers[name][row]) for name in first if numbers.columns[name].given[row]}
    # These are no numbers of the user's.
    hidden = (
        "outline",
        "release",
        "warp_release",
        "bar",
        "slackens",
        "untwisted",
        *(("I", "Iy", "J", "G", "Mp") if "bar" in values else ()),
    )
    values = {name: value for name, value in values.items() if name.partition(".")[0] not in hidden} | (
        {"J": 0.0} if "untwisted" in values else {}
    )
    return {name: value for name, value in values.items() if value != RIGID}


def _with_tapers(frame: Frame, row: int) -> dict[str, float]:
    """A property that tapers is given at both ends."""
    values = _given(frame.members, row)
    for field in TAPERED:
        if values.pop(f"taper.{field}", None) is not None and field in values:
            middle, ratio = values.pop(field), frame.profiles[field].of(row)
            values |= {f"{field}.{end}": middle * float(ratio.at(place)) for place, end in enumerate(ENDS)}
    return values


@parts_of.register
def _(result: Combinations) -> list[Part]:
    parts: list[Part] = []
    for name, entry in result.combinations.items():
        parts += [f"Combination {name}", *parts_of(entry)]
    envelope, first = result.to_dict()["envelope"], result[result.names[0]]
    if not isinstance(first, State):
        rows = [
            ((key, side, entry[f"{side}_by"]), {"value": entry[side]})
            for key, entry in envelope.items()
            for side in ("min", "max")
        ]
        return [*parts, table("Envelope", ["", "", "combination"], rows, {})]

    envelope["members"] = {name: entry["along"] for name, entry in envelope["members"].items()}
    cells = [cell for items in envelope.values() for item in items.values() for cell in item.items()]
    floors = floors_of(first.frame, [((), {key: entry[side]}) for key, entry in cells for side in ("max", "min")])
    for heading, items in envelope.items():
        lines = [["member" if heading == "members" else "node", "", "max", "by", "min", "by"]]
        for name, key, entry in ((name, *cell) for name, item in items.items() for cell in item.items()):
            high, low = (entry[side] * (abs(entry[side]) > floors[key]) + 0.0 for side in ("max", "min"))
            if high or low:
                lines.append([name, key, f"{high:.6g}", entry["max_by"], f"{low:.6g}", entry["min_by"]])
        parts.append(Table(f"Envelope of {heading}", 2, lines if lines[1:] else []))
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
        ),
        table("Reactions", ["node", ""], reactions, floors_of(result.frame, reactions)),
    ]


@parts_of.register
def _(result: Shakedown) -> list[Part]:
    data = result.to_dict()
    failure = "incremental collapse" if data["kind"] == "incremental" else "alternating plasticity"
    sections = [((row["member"],), {key: row[key] for key in ("at", "x", "y", "moment")}) for row in data["sections"]]
    floors: dict[str, float] = dict.fromkeys(("start", "end"), 1e-8 * float(result.frame.members["Mp"].max()))
    return [
        f"Shakedown load factor {data['factor']:.9g}. Above it there is {failure}.",
        table("Sections that go on yielding", ["member"], sections, {}),
        table("Residual moments", ["member"], _by_name(data["residual"]), floors),
    ]

"""A model as tables of what its user gave."""

import jax

from jaxbeam.model.member import ENDS
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame, pack
from jaxbeam.model.packing import Table as Numbers
from jaxbeam.model.rows import RIGID, TAPERED, numeric_row
from jaxbeam.report.tables import Part, table


def model_parts(model: Model) -> list[Part]:
    frame = jax.device_get(pack(model))
    nodes = [
        ((name, " ".join(model.supports[name].fix) if name in model.supports else ""), _given(frame.nodes, row))
        for row, name in enumerate(model.nodes)
    ]
    members = [
        ((name, member.start, member.end, " ".join(member.release)), _with_tapers(frame, row))
        for row, (name, member) in enumerate(model.members.items())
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
        table("Loads", ["load", "on", ""], loads, {}),
        table(
            "Combinations",
            [""],
            [((name,), jax.tree.map(float, factors)) for name, factors in model.combinations.items()],
            {},
        ),
    ]


def _given(numbers: Numbers, row: int) -> dict[str, float]:
    first = sorted(numbers.columns, key=lambda name: name not in ("x", "y", "z", "E", "A", "I"))
    values = {name: float(numbers[name][row]) for name in first if numbers.columns[name].given[row]}
    return {name: value for name, value in values.items() if value != RIGID}


def _with_tapers(frame: Frame, row: int) -> dict[str, float]:
    """A property that tapers is given at both ends."""
    values = _given(frame.members, row)
    for field in TAPERED:
        if values.pop(f"taper.{field}", None) is not None and field in values:
            middle, ratio = values.pop(field), frame.profiles[field].of(row)
            values |= {f"{field}.{end}": middle * float(ratio.at(place)) for place, end in enumerate(ENDS)}
    return values

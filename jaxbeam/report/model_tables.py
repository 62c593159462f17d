"""A model as tables of what its user gave."""

import jax

from jaxbeam.model.model import Model
from jaxbeam.model.packing import Table as Numbers
from jaxbeam.model.packing import pack
from jaxbeam.report.tables import Part, table


def model_parts(model: Model) -> list[Part]:
    frame = jax.device_get(pack(model))
    nodes = [
        ((name, " ".join(model.supports[name].fix) if name in model.supports else ""), _given(frame.nodes, row))
        for row, name in enumerate(model.nodes)
    ]
    members = [
        ((name, member.start, member.end, " ".join(member.release)), _given(frame.members, row))
        for row, (name, member) in enumerate(model.members.items())
    ]
    loads = {}
    for numbers in frame.loads:
        for row, load in enumerate(getattr(frame.layout, numbers.name)):
            notes = " ".join(note for note in ("constant", "local") if getattr(load, note))
            on = frame.layout.place(numbers.name, row).partition(" on ")[2]
            values = _given(numbers, row)
            acting = {name.partition(".")[0] for name, value in values.items() if value} | {"at"}
            loads[load.number] = (
                (str(load.number), on, notes),
                {n: v for n, v in values.items() if n.partition(".")[0] in acting},
            )
    return [
        table("Nodes", ["node", "support"], nodes, {}),
        table("Members", ["member", "start", "end", "release"], members, {}),
        table("Loads", ["load", "on", ""], [loads[number] for number in sorted(loads)], {}),
    ]


def _given(numbers: Numbers, row: int) -> dict[str, float]:
    first = sorted(numbers.columns, key=lambda name: name not in ("x", "y", "z", "E", "A", "I"))
    return {name: float(numbers[name][row]) for name in first if numbers.columns[name].given[row]}

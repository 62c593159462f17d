"""A model as tables of what its user gave."""

import jax

from jaxbeam.model.model import Model
from jaxbeam.model.packing import Table as Numbers
from jaxbeam.model.packing import pack
from jaxbeam.model.rows import RIGID, TAPERED, row_of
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
    loads = []
    for number, load in enumerate(model.loads, 1):
        on = next((f'{kind} "{getattr(load, kind)}"' for kind in ("node", "member") if hasattr(load, kind)), "all")
        notes = [note for note in ("constant", "local", "projected") if getattr(load, note, False)]
        values = {name: float(value) for name, value in row_of("", load).items()}
        acting = {name.partition(".")[0] for name, value in values.items() if value} | {"at"}
        values = {name: value for name, value in values.items() if name.partition(".")[0] in acting}
        loads.append(((str(number), on, " ".join(filter(None, (load.case, *notes)))), values))
    return [
        table("Nodes", ["node", "support"], nodes, {}),
        table("Members", ["member", "start", "end", "release"], members, {}),
        table("Loads", ["load", "on", ""], loads, {}),
        table(
            "Combinations", [""], [((name,), jax.tree.map(float, own)) for name, own in model.combinations.items()], {}
        ),
    ]


def _given(numbers: Numbers, row: int) -> dict[str, float]:
    first = sorted(numbers.columns, key=lambda name: name not in ("x", "y", "z", "E", "A", "I"))
    values = {name: float(numbers[name][row]) for name in first if numbers.columns[name].given[row]}
    for field in TAPERED:
        if f"taper.{field}.0" in values:
            middle = values.pop(field, 1.0)
            values |= {
                f"{field}.{end}": middle * (1 + values[f"taper.{field}.{i}"]) for end, i in (("start", 0), ("end", 4))
            }
    return {
        name: value for name, value in values.items() if not name.startswith(("taper.", "depth.")) and value != RIGID
    }

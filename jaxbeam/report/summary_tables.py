"""The tables of combinations, influence lines, and shakedown."""

from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.shakedown import Shakedown
from jaxbeam.report.tables import Part, Table, floors_of, parts_of, table
from jaxbeam.results.influence import Influence
from jaxbeam.results.state import State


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
def _(result: Shakedown) -> list[Part]:
    data = result.to_dict()
    failure = "incremental collapse" if data["kind"] == "incremental" else "alternating plasticity"
    sections = [
        ((entry["member"],), {key: entry[key] for key in ("at", "x", "y", "moment")}) for entry in data["sections"]
    ]
    floors: dict[str, float] = dict.fromkeys(("start", "end"), 1e-8 * float(result.frame.members["Mp"].max()))
    return [
        f"Shakedown load factor {data['factor']:.9g}. Above it there is {failure}.",
        table("Sections that go on yielding", ["member"], sections, {}),
        table("Residual moments", ["member"], [((name,), entry) for name, entry in data["residual"].items()], floors),
    ]

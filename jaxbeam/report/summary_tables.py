"""The tables of combinations, influence lines, and shakedown."""

from jaxbeam.analyses.collapse.shakedown import Shakedown
from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.influence.result import Influence
from jaxbeam.analyses.state import State
from jaxbeam.report.tables import Part, Table, floors_of, parts_of, table


@parts_of.register
def _(result: Combinations) -> list[Part]:
    parts: list[Part] = []
    for name, own in result.combinations.items():
        parts += [f"Combination {name}", *parts_of(own)]
    envelope, first = result.to_dict()["envelope"], result[result.names[0]]
    if not isinstance(first, State):
        rows = [
            ((key, side, own[f"{side}_by"]), {"value": own[side]})
            for key, own in envelope.items()
            for side in ("min", "max")
        ]
        return [*parts, table("Envelope", ["", "", "combination"], rows, {})]

    envelope["members"] = {name: own["along"] for name, own in envelope["members"].items()}
    cells = [cell for items in envelope.values() for item in items.values() for cell in item.items()]
    floors = floors_of(first.frame, [((), {key: own[side]}) for key, own in cells for side in ("max", "min")])
    for heading, items in envelope.items():
        lines = [["member" if heading == "members" else "node", "", "max", "by", "min", "by"]]
        for name, key, own in ((name, *cell) for name, item in items.items() for cell in item.items()):
            high, low = (own[side] * (abs(own[side]) > floors[key]) + 0.0 for side in ("max", "min"))
            if high or low:
                lines.append([name, key, f"{high:.6g}", own["max_by"], f"{low:.6g}", own["min_by"]])
        parts.append(Table(f"Envelope of {heading}", 2, lines if lines[1:] else []))
    return parts


@parts_of.register
def _(result: Influence) -> list[Part]:
    data = result.to_dict()
    floors = {"value": 1e-10 * max(abs(data[side]["value"]) for side in ("max", "min"))}
    rows = [(("unit force", side), data[side]) for side in ("max", "min")]
    rows += [(("train", side), own) for side, own in (data["train"] or {}).items()]
    standing = f"The model's own loads give {data['standing']:.6g}, which these leave out." * bool(data["standing"])
    return [table(f"Influence line of {result.subject}", ["", ""], rows, floors), standing]


@parts_of.register
def _(result: Shakedown) -> list[Part]:
    data = result.to_dict()
    failure = "incremental collapse" if data["kind"] == "incremental" else "alternating plasticity"
    sections = [((own["member"],), {key: own[key] for key in ("at", "x", "y", "moment")}) for own in data["sections"]]
    floors: dict[str, float] = dict.fromkeys(("start", "end"), 1e-8 * float(result.frame.members["Mp"].max()))
    return [
        f"Shakedown load factor {data['factor']:.9g}. Above it there is {failure}.",
        table("Sections that go on yielding", ["member"], sections, {}),
        table("Residual moments", ["member"], [((name,), own) for name, own in data["residual"].items()], floors),
    ]

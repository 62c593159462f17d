"""Results as plain-text tables."""

from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[tuple[Sequence[str], Mapping[str, float]]]

# Columns of one kind share their units, so one that is tiny beside another is only rounding.
_KINDS = ({"ux", "uy"}, {"rz"}, {"fx", "fy", "N", "V"}, {"mz", "M"})
_ROUNDING = 1e-8
_STABILITY = {
    True: "The state is stable.",
    False: "The state is UNSTABLE.",
    None: "Under follower loads, stability against flutter is not known.",
}


def format_state(state: Mapping[str, Any]) -> str:
    """`state` is what `State.to_dict` gives."""
    members: Rows = [
        ((name if where == "start" else "", where), values)
        for name, places in state["members"].items()
        for where, values in places.items()
    ]
    displacements, reactions = (
        [((node,), row) for node, row in state[key].items()] for key in ("displacements", "reactions")
    )
    cells = [cell for _, row in (*members, *displacements, *reactions) for cell in row.items()]
    largest = [max(abs(value) for key, value in cells if key in kind) for kind in _KINDS]
    floors = {key: _ROUNDING * size for kind, size in zip(_KINDS, largest, strict=True) for key in kind}
    parts = [
        _printable(state["title"]),
        _table("Displacements", ["node"], displacements, floors),
        _table("Reactions", ["node"], reactions, floors),
        _table("Members", ["member", ""], members, floors),
        _STABILITY[state["stable"]],
    ]
    return "\n\n".join(part for part in parts if part)


def _table(heading: str, labels: list[str], rows: Rows, floors: Mapping[str, float]) -> str:
    if not rows:
        return ""
    lines = [[*labels, *rows[0][1]]]
    for names, values in rows:
        numbers = ("0" if abs(value) <= floors[key] else f"{value:.6g}" for key, value in values.items())
        lines.append([*map(_printable, names), *numbers])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]

    def aligned(line: list[str]) -> str:
        return "  ".join(
            cell.ljust(width) if i < len(labels) else cell.rjust(max(width, 11))
            for i, (cell, width) in enumerate(zip(line, widths, strict=True))
        )

    return "\n".join([heading, *("  " + aligned(line) for line in lines)])


def _printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)

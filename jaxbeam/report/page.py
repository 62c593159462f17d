"""One HTML page with a model, its result and the checks. It loads nothing, has no script, and prints on A4."""

import importlib.resources
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.request import Request, request_of
from jaxbeam.errors import ModelError
from jaxbeam.files.model_file import saved_data
from jaxbeam.files.toml_text import toml_text
from jaxbeam.files.units import Units
from jaxbeam.files.writing import write_text
from jaxbeam.model.showing import File
from jaxbeam.model.suspicions import suspicions
from jaxbeam.report.checks import check_parts
from jaxbeam.report.drawings import pages_of
from jaxbeam.report.governing import governing
from jaxbeam.report.headings import with_units
from jaxbeam.report.markup import as_html, picture
from jaxbeam.report.model_tables import model_parts
from jaxbeam.report.tables import Part, Table, envelope_tables, parts_of
from jaxbeam.results.state import Shape, State
from jaxbeam.results.status import Status

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DPI = 120
_LONG = 60  # rows; a longer table of less weight is folded
_LONGEST_OPTION = 200  # characters
_MOVES = ("ux", "uy", "uz", "rx", "ry", "rz", "warp")


def report(result: Any, file: File, units: Mapping[str, str] | None) -> None:
    if (request := request_of(result)) is None:
        raise ModelError(
            "report needs the model and the options of a result, which only the result of a plain call knows. Call "
            "the analysis outside any transform, and report on all that it returns."
        )
    if units is not None:
        request = request.in_units(Units(dict(units) if isinstance(units, Mapping) else units).names)
    warnings = [*suspicions(request.model), *[Status.UNSTABLE.message] * (int(result.status) == Status.UNSTABLE)]
    write_text(Path(file), page(request, result, "", warnings))


def page(request: Request, result: Any, source: str, warnings: Sequence[str]) -> str:
    """`source` names the model's file, if it has one, and `warnings` are those of its analysis."""
    model, units = request.model, dict(request.units)
    title = escape(result.title or model.title or source or "Report")

    def html(parts: Iterable[Part]) -> str:
        return as_html((with_units(part, units) if isinstance(part, Table) else part for part in parts), folds=False)

    verdict, *checks = check_parts(request, result)
    sections = {
        "Summary": html([*governing(result, True), verdict]),
        "Model": _drawn(model, "The model") + html(model_parts(model)) + _model_file(request),
        "Results": _drawn(result, "The results") + html(_results(result)),
        "Checks": html(checks),
    }
    style = importlib.resources.files("jaxbeam.report").joinpath("page.css").read_text("utf-8")
    origin = f"From {escape(source)}, by" if source else "By"
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{style}</style></head><body>",
            f"<header><h1>{title}</h1><p>{escape(_about(request))}</p>",
            "<nav>" + " · ".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections) + "</nav></header>",
            *(f'<p class="warning">Warning: {escape(warning)}</p>' for warning in warnings),
            *(f'<section id="{name.lower()}"><h2>{name}</h2>{body}</section>' for name, body in sections.items()),
            f"<footer>{origin} jaxbeam {importlib.import_module('jaxbeam').__version__}.</footer></body></html>\n",
        ]
    )


def _about(request: Request) -> str:
    options = "".join(f", {key} = {_brief(value)}" for key, value in request.options.items())
    units = dict(request.units)
    named = f"Units: {units['force']}, {units['length']}, {units['time']} and radians." if units else ""
    unnamed = "F, L, T and K stand for the model's units of force, length, time and temperature."
    return f"Analysis: {request.name}{options}. {named or unnamed} s is the distance from a member's start."


def _brief(option: Any) -> str:
    """A record has thousands of rows."""
    if isinstance(option, Mapping):
        return "{" + ", ".join(f"{key!r}: {_brief(entry)}" for key, entry in option.items()) + "}"
    if callable(option) or isinstance(option, Shape):
        return "a function" if callable(option) else "a state"
    return f"{len(option):,} rows" if hasattr(option, "__len__") and len(str(option)) > _LONGEST_OPTION else str(option)


def _results(result: Any) -> list[Part]:
    """Of several combinations the envelopes come first, and the long tables of each are folded."""
    if not isinstance(result, Combinations):
        return [each for part in parts_of(result) for each in _forces_first(part)]
    parts = envelope_tables(result) if isinstance(result.batch, State) else []
    for name, single in result.combinations.items():
        for part in _results(single):
            is_table = isinstance(part, Table)
            parts.append(_folded(part.headed(f"{name}: {part.heading}")) if is_table else part and f"{name}: {part}")
    return parts


def _forces_first(part: Part) -> list[Part]:
    if not isinstance(part, Table) or part.heading != "Members":
        return [_folded(part) if isinstance(part, Table) and part.heading.startswith("Mode") else part]
    forces, moves = (part.columns(lambda key, side=side: (key in _MOVES) == side) for side in (False, True))
    return [forces.headed("Forces in the members"), _folded(moves.headed("Displacements along the members"))]


def _folded(table: Table) -> Table:
    return table._replace(is_folded=len(table.lines) > _LONG)


def _model_file(request: Request) -> str:
    try:
        text = toml_text(saved_data(request.model, dict(request.units)))
    except ModelError as error:
        return as_html([f"There is no model file: {error}"])
    return f"<details><summary>The model as a file, with all its digits</summary><pre>{escape(text)}</pre></details>"


def _drawn(item: Any, description: str) -> str:
    try:
        return "".join(picture(figure, description, _DPI) for figure in pages_of(item))
    except ModelError as error:
        return as_html([f"No picture: {error}"])

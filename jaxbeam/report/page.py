"""One HTML page with a model, its result and the checks. It loads nothing, and has no script."""

from collections.abc import Sequence
from html import escape
from typing import Any

from jaxbeam.errors import ModelError
from jaxbeam.files.model_file import Request
from jaxbeam.report.checks import check_parts
from jaxbeam.report.markup import as_html, picture
from jaxbeam.report.tables import model_parts, parts_of, units_of

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.2rem; border-bottom: 1px solid #c9d1d9; margin-top: 2.2rem }
header p, footer { color: #57606a }
footer { margin-top: 2rem; font-size: .85rem }
.warning { background: #fff4d6; border-left: 4px solid #b58100; padding: .5rem .8rem }
details { margin: .9rem 0; overflow-x: auto }
summary { font-weight: 600; cursor: pointer }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem; white-space: nowrap }
th, td { padding: .1rem .7rem }
th { border-bottom: 1px solid #57606a }
tbody tr:nth-child(even) { background: #f3f5f7 }
img { display: block; max-height: 95vh; object-fit: contain }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DPI = 110


def page(analysis: Request, result: Any, source: str, warnings: Sequence[str], version: str) -> str:
    """`source` names the model's file, and `warnings` are those of its analysis."""
    model, title = analysis.model, escape(analysis.model.title or source)
    options = "".join(f", {key} = {value}" for key, value in analysis.options.items())
    about = f"Analysis: {analysis.name}{options}. {units_of(result) or 'Units are those of the model.'}"
    sections = {
        "Model": _drawn(model, "The model") + as_html(model_parts(model), folds=False),
        "Results": _drawn(result, "The results") + as_html(parts_of(result), folds=False),
        "Checks": as_html(check_parts(analysis, result), folds=False),
    }
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{_STYLE}</style></head><body>",
            f"<header><h1>{title}</h1><p>{escape(about)}</p>",
            "<nav>" + " · ".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections) + "</nav></header>",
            *(f'<p class="warning">Warning: {escape(warning)}</p>' for warning in warnings),
            *(f'<section id="{name.lower()}"><h2>{name}</h2>{body}</section>' for name, body in sections.items()),
            f"<footer>From {escape(source)}, by jaxbeam {version}.</footer></body></html>\n",
        ]
    )


def _drawn(item: Any, description: str) -> str:
    try:
        return picture(item.plot(), description, _DPI)
    except ModelError as error:
        return as_html([f"No picture: {error}"])

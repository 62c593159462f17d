"""What `print`, Jupyter and IPython show of a model or a result."""

from html import escape
from typing import Any

import jax
import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.report.governing import governing
from jaxbeam.report.tables import Part, Table, parts_of, table, units_of
from jaxbeam.report.text import as_text
from jaxbeam.results.result import Result, type_name
from jaxbeam.results.status import Status, has_numbers
from jaxbeam.studies.optimize.optimum import Optimum

_PRINTED, _DISPLAYED = 10, 400  # rows of a table


def summary(item: Any) -> str:
    if any(map(is_traced, jax.tree.leaves(item))):
        return repr(item) if isinstance(item, Result) else f"<{type_name(item)}, traced>"
    if isinstance(item, Model):
        counts = {key: len(getattr(item, key)) for key in ("nodes", "members", "supports", "links", "loads", "cases")}
        counts["combinations"] = len(item.combinations)
        sizes = ", ".join(f"{count:,} {key[: -1 if count == 1 else None]}" for key, count in counts.items() if count)
        return as_text([f"{item.title or 'Model'}: a {'plane' if item.dimension == 2 else 'space'} frame of {sizes}."])
    if _has_no_numbers(item):
        return as_text(_statuses(item))
    kind, title = type_name(item), getattr(item, "title", "")
    parts = parts_of(item) if isinstance(item, Optimum) else governing(item, False)
    return as_text([f"{kind}: {title}" if title else kind, units_of(item), *(_cut(part, _PRINTED) for part in parts)])


def display(item: Any, html: bool) -> str | None:
    """Tables in plain text, or in HTML with a picture. None if its numbers are traced."""
    if any(map(is_traced, jax.tree.leaves(item))):
        return None
    if not html and isinstance(item, Result):
        return summary(item)
    title, parts, drawn = getattr(item, "title", ""), [], None
    try:
        parts = _statuses(item) if _has_no_numbers(item) else [_cut(part, _DISPLAYED) for part in _tables(item)]
        drawn = item.plot() if html and not _has_no_numbers(item) else None
    except ModelError as error:
        parts = [f"ModelError: {error}", *parts]
    if not html:
        return as_text([title, *parts])

    from jaxbeam.report.markup import as_html, picture

    heading = f"<p><strong>{escape(title)}</strong></p>" if title and drawn is None else ""
    image = "" if drawn is None else picture(drawn, title or type_name(item))
    return f"<div>{heading}{image}{as_html(parts)}</div>"


def _tables(item: Any) -> list[Part]:
    if isinstance(item, Model):
        from jaxbeam.report.model_tables import model_parts

        return model_parts(item)
    is_of_states = hasattr(getattr(item, "batch", item), "node_reactions") and not hasattr(item, "positions")
    leading = [part for part in governing(item, False) if isinstance(part, Table)] if is_of_states else []
    return [units_of(item), *leading, *parts_of(item)]


def _cut(part: Part, rows: int) -> Part:
    if not isinstance(part, Table) or len(part.lines) <= rows + 2:
        return part
    heading = f"{part.heading}: the first {rows} of {len(part.lines) - 1:,} rows"
    return part._replace(heading=heading, lines=part.lines[: rows + 1])


def _has_no_numbers(item: Any) -> bool:
    return isinstance(item, Result) and bool(np.ndim(item.status) or not has_numbers(Status(int(item.status))))


def _statuses(result: Result) -> list[Part]:
    kind = type_name(result)
    if not np.ndim(result.status):
        return [f"{kind} with the status {Status(int(result.status)).name}. {result.message}"]
    counted = zip(*np.unique(np.asarray(result.status), return_counts=True), strict=True)
    rows = [((Status(status).name,), {"designs": count}) for status, count in counted]
    return [table(f"A batch of {kind}, of the shape {np.shape(result.status)}", ["status"], rows, {})]


@parts_of.register
def _(best: Optimum) -> list[Part]:
    rows = []
    for (path, leaf), start in zip(jax.tree.leaves_with_path(best.x), jax.tree.leaves(best.history[0].x), strict=True):
        leaf, start = np.asarray(leaf), np.asarray(start)
        for index in np.ndindex(leaf.shape):
            name = f"x{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            rows.append(((name,), {"start": start[index], "best": leaf[index]}))
    outcome = f"Objective {best.value:.9g}, violation {best.violation:.1e}, after {len(best.history) - 1} iterations."
    return [best.message, outcome, table("Design", ["variable"], rows, {})]

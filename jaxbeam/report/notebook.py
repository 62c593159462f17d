"""What Jupyter and IPython show of a model or a result."""

from html import escape
from typing import Any

import jax
import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.model.model import Model
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.report.tables import Part, model_parts, parts_of, table, units_of
from jaxbeam.report.text import as_text
from jaxbeam.results.result import Result
from jaxbeam.results.status import Status, has_numbers
from jaxbeam.studies.optimize.optimum import Optimum


def display_of(item: Any, html: bool) -> str | None:
    if any(map(is_traced, jax.tree.leaves(item))):
        return None
    title, parts, drawn = getattr(item, "title", ""), [], None
    try:
        if isinstance(item, Result) and (np.ndim(item.status) or not has_numbers(Status(int(item.status)))):
            parts = _statuses(item)
        else:
            parts = model_parts(item) if isinstance(item, Model) else [units_of(item), *parts_of(item)]
            drawn = item.plot() if html else None
    except ModelError as error:
        parts = [f"ModelError: {error}", *parts]
    if not html:
        return as_text([title, *parts])

    from jaxbeam.report.markup import as_html, picture

    heading = f"<p><strong>{escape(title)}</strong></p>" if title and drawn is None else ""
    image = "" if drawn is None else picture(drawn, title or type(item).__name__)
    return f"<div>{heading}{image}{as_html(parts)}</div>"


def _statuses(result: Result) -> list[Part]:
    kind = type(result).__name__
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

"""Which verb honours which feature of a model. The others refuse it by name."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.model.packing import Frame

_STATIC = ("linear", "second_order", "large_displacement")


class Feature(NamedTuple):
    name: str
    table: str
    columns: Callable[[str], bool]
    analyses: tuple[str, ...]  # that honour it
    remedy: str


_FEATURES = (
    Feature(
        "a one-way support",
        "nodes",
        lambda name: name.startswith("one_way"),
        _STATIC,
        "Make it hold both ways, or remove it.",
    ),
    Feature("a tensionless foundation", "members", "tensionless".__eq__, _STATIC, "Let it pull as well."),
)
_IN_SPACE = ("linear", "buckling", "vibration", "stability", "influence")


def refuse_features(frame: Frame, analysis: str) -> None:
    layout = frame.layout
    if layout.dimension == 3 and analysis not in _IN_SPACE:
        raise ModelError(
            f"{analysis} solves plane models only, and this one has three coordinates a node. "
            f"A space model is for {', '.join(_IN_SPACE[:-1])} and {_IN_SPACE[-1]}."
        )
    for feature in _FEATURES:
        if analysis not in feature.analyses or layout.dimension == 3:
            for where in _uses(frame, feature):
                scope = " in a space model" * (analysis in feature.analyses)
                raise ModelError(f"{where}: {analysis} cannot honour {feature.name}{scope}. {feature.remedy}")


def _uses(frame: Frame, feature: Feature) -> list[str]:
    given = [column.given for name, column in frame.layout.tables[feature.table].items() if feature.columns(name)]
    return [frame.describe(feature.table, int(row)) for row in np.flatnonzero(np.any(given, axis=0))] if given else []

"""An analysis with its model and options: what a file asks for, and what a result remembers for its report."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxbeam.analyses.combinations import combinations
from jaxbeam.analyses.registry import recorded
from jaxbeam.model.model import Model
from jaxbeam.model.notes import noted, notes_of


@dataclasses.dataclass(frozen=True)
class Request:
    model: Model
    analysis: Callable[..., Any]
    options: dict[str, Any]
    is_combined: bool = False
    units: tuple[tuple[str, str], ...] = ()

    @property
    def name(self) -> str:
        return getattr(self.analysis, "__name__", "a function")

    def solve(self) -> Any:
        model, analysis, options = self.model, self.analysis, self.options
        result = combinations(model, analysis, **options) if self.is_combined else analysis(model, **options)
        return noted(dataclasses.replace(result, units=self.units), call=notes_of(result).get("call"))

    def in_units(self, names: dict[str, str]) -> "Request":
        return dataclasses.replace(self, units=tuple(names.items()))

    def model_under(self, combination: str) -> Model:
        """If there are no combinations, each load case is one."""
        return self.model.combined(combination if self.model.combinations else {combination: 1.0})


def request_of(result: Any) -> Request | None:
    """None for a part of a result, and for one that has been through a transform."""
    if notes_of(result).get("call") is None:
        return None
    function, arguments, options = notes_of(result)["call"]
    given: dict[Any, Any] = dict(zip(("model", "verb"), arguments, strict=False), **options)
    model, verb = given.pop("model"), given.pop("verb", None)
    units = result.units or tuple(notes_of(model).get("units", {}).items())
    request = Request(model, verb or recorded(function), given, verb is not None, units)
    if (combination := notes_of(result).get("combination")) is None:
        return request
    return dataclasses.replace(request, model=request.model_under(combination), is_combined=False)

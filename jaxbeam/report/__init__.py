"""Tables, plots, views and pages."""

import functools
import importlib
from typing import Any

from jaxbeam.model.showing import MEANS

# The module of each function. None is imported until it is used, and so nor are matplotlib, pandas and Plotly.
_MODULES = {
    "plot": "drawings",
    "animate": "drawings",
    "view": "view",
    "report": "page",
    "to_dataframe": "dataframes",
    "summary": "notebook",
    "display": "notebook",
}


def register_means() -> None:
    """Give models and results their pictures, tables and reports."""

    def call(name: str, *arguments: Any) -> Any:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)(*arguments)

    MEANS.update({name: functools.partial(call, name) for name in _MODULES})

"""A model file over a table of designs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.files.design_table import read_designs
from jaxbeam.files.model_file import ModelFile
from jaxbeam.files.outputs import Output, select
from jaxbeam.studies.sweep.run import sweep


class _Solver:
    """Its outputs are one array, because a key need not be a name that a dataset can hold."""

    def __init__(self, file: ModelFile, parameters: list[str], keys: Sequence[str]) -> None:
        self._file, self._parameters, self._keys = file, parameters, keys
        self.words: dict[str, Sequence[str] | None] = {}

    def __call__(self, parameters: Any) -> dict[str, Any]:
        values = dict(zip(self._parameters, parameters, strict=True))
        analysis = self._file.analysis(values)
        result, members = analysis.solve(), list(analysis.model.members)
        outputs: dict[str, Output] = select(result, self._keys, members) | select(result, ["status"], members)
        self.words = self.words or {key: output.words for key, output in outputs.items()}
        return {"results": [1.0 * outputs[key].number if key in outputs else np.nan for key in self.words]}


def sweep_file(model: Path, table: Path, keys: Sequence[str] | None, **options: Any) -> dict[str, list[Any]]:
    """The table's own columns, the outputs, `status` and `error`. `options` are those of `sweep`."""
    file = ModelFile(model)
    if not file.parameters.values:
        raise ModelError(f'{model}: there is no [parameters] table. Declare one, and use its names as "$name".')
    labels, values = read_designs(table, file.parameters.values)
    solver = _Solver(file, list(values), [key for listed in keys or () for key in listed.split(",")])
    with file.naming():
        data = sweep(solver, {"parameters": np.column_stack(list(values.values()))}, **options)

    outputs: dict[str, list[Any]] = {}
    for (key, words), column in zip(solver.words.items(), data["results"].values.T.tolist(), strict=True):
        outputs[key] = column if words is None else ["" if np.isnan(index) else words[int(index)] for index in column]
    outputs["status"] = [status or "failed" for status in outputs.pop("status")]
    outputs["error"] = data["error"].values.tolist()
    given = labels | {name: column.tolist() for name, column in values.items()}
    return {f"${name}" if name in outputs else name: column for name, column in given.items()} | outputs

"""Reading and writing a model file, and running the analysis that it names."""

import contextlib
import inspect
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxbeam.analyses.registry import ANALYSES
from jaxbeam.analyses.request import Request
from jaxbeam.errors import ModelError, unknown
from jaxbeam.files.toml_text import toml_text
from jaxbeam.model.checks import check_numbers
from jaxbeam.model.model import Model
from jaxbeam.model.notes import notes_of
from jaxbeam.model.packing import pack
from jaxbeam.model.suspicions import warn_if_suspicious


class ModelFile:
    """A file that has been read once, and gives a model for any values of its parameters."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        # Imported here, so that importing jaxbeam loads no file library.
        from jaxbeam.files.building import declarations
        from jaxbeam.files.documents import read_document
        from jaxbeam.files.spelling import respelled

        self.name = os.fspath(path)
        with self.naming():
            self._data = respelled(read_document(Path(path)), ANALYSES)
            self.parameters, self._units, _ = declarations(self._data)

    def build(self, values: Mapping[str, Any] | None) -> tuple[Model, dict[str, Any]]:
        """The model, and the `analysis` table."""
        from jaxbeam.files.building import build
        from jaxbeam.files.quantities import Reader

        parameters = self.parameters.given({} if values is None else values)
        built = build(self._data, Reader(parameters, self._units, Path(self.name).parent))
        parameters.require_used()
        return built

    def analysis(self, values: Mapping[str, Any] | None) -> Request:
        model, options = self.build(values)
        if "type" not in options:
            raise ModelError(f'the [analysis] table needs the key "type", one of: {", ".join(ANALYSES)}.')
        name = str(options.pop("type"))
        if name not in ANALYSES:
            raise ModelError(f"analysis: {unknown('type', name, ANALYSES)}")
        if "combination" in options:
            model = model.combined(str(options.pop("combination")))
        _, *known = inspect.signature(ANALYSES[name]).parameters
        for key in options:
            if key not in known:
                raise ModelError(f"analysis: {unknown('key', key, [*known, 'combination'])}")
        return Request(model, ANALYSES[name], options, bool(model.combinations), tuple(self._units.names.items()))

    @contextlib.contextmanager
    def naming(self) -> Iterator[None]:
        """Put the file's name before a `ModelError`."""
        try:
            yield
        except ModelError as error:
            raise ModelError(f"{self.name}: {error}") from None


def load(path: str | os.PathLike[str], parameters: Mapping[str, Any] | None = None) -> Model:
    """The model in a TOML or JSON file. `parameters` replace the file's own values, and may be traced."""
    file = ModelFile(path)
    with file.naming():
        model, _ = file.build(parameters)
        check_numbers(pack(model))
        warn_if_suspicious(model)
        return model


def save(model: Model, path: str | os.PathLike[str], *, units: Mapping[str, str] | None = None) -> None:
    """Write a TOML or JSON file that `load` reads as an equal model. Each distinct section is named once.

    `units`, such as `{"force": "kN", "length": "m"}`, says what the numbers mean, and converts nothing. A model from a
    file keeps those that it had. A file that is already there is replaced only once the new one is whole.
    """
    from jaxbeam.files.building import build, declarations
    from jaxbeam.files.writing import write_text

    if not isinstance(model, Model):
        raise ModelError(f"save takes a model and then a path, not {type(model).__name__}.")
    if (suffix := Path(path).suffix.lower()) not in (".toml", ".json"):
        raise ModelError("the name of a model file must end in .toml or .json.")
    data = saved_data(model, units)
    pack(model)
    if build(data, declarations(data))[0] != model:
        raise ModelError("a file cannot hold this model, which has a part of a class of your own, or a NaN.")
    write_text(Path(path), toml_text(data) if suffix == ".toml" else json.dumps(data, indent=2) + "\n")


def saved_data(model: Model, units: Mapping[str, str] | None = None) -> dict[str, Any]:
    from jaxbeam.files.describing import describe

    return {"saved_by": "jaxbeam"} | describe(model, notes_of(model).get("units") if units is None else units)


def run(path: str | os.PathLike[str], parameters: Mapping[str, Any] | None = None) -> Any:
    """Call the analysis that the file's `analysis.type` names, with that table's other keys as its options.

    A file with `[combinations]` gives the result of `combinations`, unless `analysis.combination` names one of them.
    """
    file = ModelFile(path)
    with file.naming():
        return file.analysis(parameters).solve()

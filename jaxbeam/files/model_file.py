"""Reading a model file, and running the analysis that it names."""

import contextlib
import inspect
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxbeam.analyses.collapse.verb import collapse
from jaxbeam.analyses.elastic.modal_verbs import buckling, vibration
from jaxbeam.analyses.elastic.static_verbs import linear, second_order
from jaxbeam.analyses.large_displacement.verb import large_displacement
from jaxbeam.analyses.path.equilibria import equilibria
from jaxbeam.analyses.path.verb import equilibrium_path
from jaxbeam.analyses.stability.verb import stability
from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.checks import check_numbers
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack

VERBS: dict[str, Callable[..., Any]] = {
    verb.__name__: verb
    for verb in (
        linear,
        second_order,
        buckling,
        vibration,
        large_displacement,
        collapse,
        stability,
        equilibrium_path,
        equilibria,
    )
}


def load(path: str | os.PathLike[str]) -> Model:
    """The model in a TOML or JSON file."""
    with _naming(path):
        model, _ = _read(path)
        check_numbers(pack(model))
        return model


def run(path: str | os.PathLike[str]) -> Any:
    """Call the verb that the file's `analysis.type` names, with that table's other keys as its options."""
    with _naming(path):
        model, analysis = _read(path)
        options = dict(analysis)
        if "type" not in options:
            raise ModelError(f'the [analysis] table needs the key "type", one of: {", ".join(VERBS)}.')
        name = str(options.pop("type"))
        if name not in VERBS:
            raise ModelError(f"analysis: {unknown('type', name, VERBS)}")
        _, *known = inspect.signature(VERBS[name]).parameters
        for key in options:
            if key not in known:
                raise ModelError(f"analysis: {unknown('key', key, known)}")
        return VERBS[name](model, **options)


def _read(path: str | os.PathLike[str]) -> tuple[Model, dict[str, Any]]:
    # Imported here, so that importing jaxbeam loads no file library.
    from jaxbeam.files.building import build
    from jaxbeam.files.documents import read_document

    return build(read_document(Path(path)))


@contextlib.contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{os.fspath(path)}: {error}") from None

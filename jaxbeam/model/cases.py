"""Load cases: their names, and the loads times their factors."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax

from jaxbeam.model.support import Support

_SIZES = ("fx", "fy", "fz", "qx", "qy", "qz", "mx", "my", "mz", "gx", "gy", "gz", "uniform", "difference", "settle")


def actions(loads: tuple[Any, ...], supports: Mapping[str, Support]) -> dict[str, Any]:
    """The loads and the supports that settle, by their names in an error."""
    settling = {f'the settlement at "{node}"': support for node, support in supports.items() if support.settle}
    return {f"load {number}": load for number, load in enumerate(loads, 1)} | settling


def times(action: Any, factor: Any) -> Any:
    """A load, or the settlement of a support."""
    sizes = {name: getattr(action, name) for name in _SIZES if hasattr(action, name)}
    return dataclasses.replace(action, **jax.tree.map(lambda size: size * factor, sizes))

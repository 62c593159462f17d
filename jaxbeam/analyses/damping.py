"""The option `damping`, which `stability` shares with the dynamic analyses."""

from collections.abc import Mapping
from typing import Any

from jaxbeam.assembly.ritz.forced import Damping
from jaxbeam.errors import ModelError, unknown
from jaxbeam.limits import require_number
from jaxbeam.numerics.arrays import as_floats, is_traced


def checked_damping(damping: Any, keys: tuple[str, ...] = Damping._fields) -> Damping:
    """A coefficient that is known to be zero is left out."""
    if not isinstance(damping, Mapping | None):
        choices = '"stiffness" and "mass"' + ', or "ratio"' * ("ratio" in keys)
        raise ModelError(f"damping must be a dictionary with the keys {choices}, not {damping!r}.")
    for key in set(damping or ()) - set(keys):
        raise ModelError(f"damping: {unknown('key', key, keys)}")
    if damping and "ratio" in damping and len(damping) > 1:
        raise ModelError("damping takes Rayleigh's coefficients or a ratio, and not both.")
    values = {key: require_number(f"damping: {key}", value) for key, value in (damping or {}).items()}
    return Damping(**{key: as_floats(value) for key, value in values.items() if is_traced(value) or value})

"""A section from its full stiffness matrix, as a cross-sectional analysis of a composite blade gives it."""

from typing import Any

import numpy as np

from jaxbeam.errors import ModelError
from jaxbeam.numerics.arrays import Number, as_floats, is_traced, namespace

# The fields whose products are the inverses of the flexibility matrix's diagonal.
DIAGONAL = (("E", "A"), ("G", "As"), ("G", "Asz"), ("G", "J"), ("E", "Iy"), ("E", "I"))

_ASYMMETRY = 1e-6  # of an entry, over the geometric mean of the two on its diagonal


def anisotropic_fields(stiffness: Any, mass: Number | None) -> dict[str, Any]:
    """With moduli of one. A matrix that is traced, and is no stiffness, gives NaN."""
    try:
        matrix = as_floats(stiffness)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (6, 6):
        raise ModelError("stiffness must be six rows of six numbers.")
    xp = namespace(matrix)
    with np.errstate(all="ignore"):
        roots = xp.sqrt(xp.diagonal(matrix))
        scaled = matrix / roots[:, None] / roots
    is_symmetric, scaled = abs(scaled - scaled.T).max() <= _ASYMMETRY, (scaled + scaled.T) / 2
    if not is_traced(matrix) and not (is_symmetric and np.linalg.eigvalsh(scaled)[0] > 1e-12):
        raise ModelError("stiffness must be symmetric and positive definite.")
    flexibility = xp.linalg.inv(scaled) * xp.where(is_symmetric, 1.0, np.nan)
    own = xp.sqrt(xp.diagonal(flexibility))
    fields = {size: (roots[i] / own[i]) ** 2 for i, (_, size) in enumerate(DIAGONAL)}
    coupling = flexibility / own[:, None] / own
    fields["coupling"] = tuple(coupling[i, j] for i, j in zip(*np.triu_indices(6, 1), strict=True))
    return fields | {"E": 1.0, "G": 1.0, "density": None if mass is None else mass / fields["A"]}

"""The result of `response_spectrum`."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.results.state import State

_BY_MODE = ("period", "mass_share", "acceleration", "base_shear")


class ResponseSpectrum(State):
    """The peak of each value, combined over the modes. Peaks have no sign, and do not happen together."""

    base_shear: Float[Array, "*batch"]
    mass_share: Float[Array, "*batch"]  # that the modes have of the mass which can move along the direction
    mode_count: Int[Array, "*batch"]
    by_mode: Float[Array, "*batch 4 mode"]  # with some to spare

    def mode_table(self) -> list[dict[str, float]]:
        """The period, the share of the mass, the spectral acceleration and the base shear of each mode."""
        self._single_status("mode_table")
        rows = np.asarray(self.by_mode).T[: int(self.mode_count)].tolist()
        return [dict(zip(_BY_MODE, row, strict=True)) for row in rows]

    def to_dict(self) -> dict[str, Any]:
        whole = {key: value for key, value in super().to_dict().items() if key != "stable"}
        totals = {"base_shear": float(self.base_shear), "mass_share": float(self.mass_share)}
        return whole | totals | {"modes": self.mode_table()}

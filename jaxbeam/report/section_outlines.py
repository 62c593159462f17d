"""The outlines of the members' sections, as walls between points in their principal axes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbeam.elements.section_stresses import outline_groups, outline_size
from jaxbeam.model import profiles
from jaxbeam.model.frame import Frame

_SIDES = 12  # of a circle
_STATIONS = 9  # of a frame that has tapers
_CORNERS = np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]]) / 2


class Outlines(NamedTuple):
    members: Int[np.ndarray, " member"]
    points: Float[np.ndarray, "member station point 2"]
    walls: list[tuple[int, int]]


def section_outlines(frame: Frame) -> Iterator[Outlines]:
    """A section that has no shape is drawn as the rectangle with its radii of gyration, and a bar as a square."""
    xi, is_shaped = np.linspace(0, 1, _STATIONS if frame.profiles else 1), np.zeros(len(frame.layout.members), bool)
    for keys, chosen in outline_groups(frame.layout).items():
        members = np.flatnonzero(chosen)
        sizes = {key: outline_size(frame, f"outline.{key}", members[:, None], xi) + 0 * xi for key in keys}
        if walls := [tuple(map(int, key.split(".")[1:])) for key in keys if key.startswith("plate.")]:
            points = [[sizes[f"{axis}.{i}"] for axis in "yz"] for i in range(1 + np.max(walls))]
            yield Outlines(members, np.transpose(points, (2, 3, 0, 1)), walls)  # pyright: ignore[reportArgumentType]
        elif "diameter" in keys:
            angles = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False)
            yield _closed(members, sizes["diameter"][..., None, None] / 2 * np.c_[np.cos(angles), np.sin(angles)])
        elif "depth" in keys:
            yield _closed(members, np.stack([sizes["depth"], sizes["width"]], axis=-1)[:, :, None] * _CORNERS)
        is_shaped |= chosen & bool(walls or {"diameter", "depth"} & set(keys))

    def along(field: str) -> np.ndarray:
        ratios = profiles.profile(frame, field).of(members[:, None] + np.zeros(len(xi), int))
        return np.asarray(frame.members[field])[members, None] * np.asarray(ratios.at(xi + 0 * members[:, None]))

    if len(members := np.flatnonzero(~is_shaped)):
        area, is_bar = along("A"), frame.members.given("bar")[members, None]
        depth = np.where(is_bar, np.sqrt(area), np.sqrt(12 * along("I") / area))
        width = np.where(is_bar | (frame.layout.dimension == 2), area / depth, np.sqrt(12 * along("Iy") / area))
        yield _closed(members, np.stack([depth, width], axis=-1)[:, :, None] * _CORNERS)


def _closed(members: np.ndarray, points: np.ndarray) -> Outlines:
    return Outlines(members, points, [(i, (i + 1) % points.shape[2]) for i in range(points.shape[2])])

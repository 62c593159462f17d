"""The undeformed frame as any picture needs it, with three coordinates a point, and the values along its members."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbeam.elements.section_stresses import Stresses
from jaxbeam.errors import ModelError
from jaxbeam.model import geometry
from jaxbeam.model.fields import name_of
from jaxbeam.model.frame import Frame
from jaxbeam.model.naming import require_known
from jaxbeam.model.packing import indices
from jaxbeam.results.state import Shape, sample, sample_stresses
from jaxbeam.results.stresses import as_keys

Vectors = Float[np.ndarray, "*point 3"]
Values = dict[str, Float[np.ndarray, " point"]]

_ELEVATION, _AZIMUTH = 20.0, 33.0  # of the eye, in degrees, so that no two frames of a regular grid coincide


class Samples(NamedTuple):
    """Points on members, in order."""

    member: Int[np.ndarray, " point"]
    xi: Float[np.ndarray, " point"]

    @property
    def breaks(self) -> Int[np.ndarray, " member"]:
        return np.flatnonzero(np.diff(self.member)) + 1

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.breaks)

    @property
    def are_dense(self) -> bool:
        """Whether a peak among them is right to the digits of a label."""
        return bool(np.bincount(self.member).max() > 400)

    def with_peaks(self, values: np.ndarray, highest: np.ndarray, lowest: np.ndarray | None = None) -> np.ndarray:
        """The members' exact extremes take the place of the nearest values, but for those that are zero."""
        values, firsts = values.copy(), np.append(0, self.breaks)
        for sign, exact in ((1, highest), (-1, lowest)):
            if exact is not None:
                at = np.lexsort((-sign * values, self.member))[firsts]
                values[at] = np.where(
                    (values[at] != 0) & np.isfinite(exact[self.member[at]]), exact[self.member[at]], values[at]
                )
        return values

    def joined(self, points: np.ndarray) -> np.ndarray:
        """One line, with NaN between the members."""
        return np.insert(points, self.breaks, np.nan, axis=0)


def polyline(lines: Iterable[Any]) -> Vectors:
    return np.vstack([np.zeros((0, 3)), *(part for line in lines for part in (line, np.full(3, np.nan)))])[:-1]


def vector(values: Values, kind: str) -> Vectors:
    """The displacements "u", or the rotations "r"."""
    return np.stack([values.get(kind + axis, 0 * values["ux"]) for axis in "xyz"], axis=-1)


class Wireframe:
    """`members` are the names of those to show, by default all."""

    def __init__(self, frame: Frame, members: Any = None) -> None:
        self.frame: Frame = jax.device_get(frame)
        self.is_space, embedding = frame.layout.dimension == 3, np.eye(frame.layout.dimension, 3)
        self.nodes: Vectors = np.transpose(geometry.coordinates(self.frame)) @ embedding
        self.tips: Float[np.ndarray, "member 2 3"] = np.transpose(geometry.end_points(self.frame)) @ embedding
        self.ends = np.array(frame.layout.ends)
        self.lengths, self.arcs = np.asarray(geometry.lengths(self.frame)), np.asarray(self.frame.members["arc"])
        self.shown: Bool[np.ndarray, " member"] = _chosen(frame, members)
        self.shown_nodes = np.isin(np.arange(len(self.nodes)), self.ends[self.shown]) | self.shown.all()
        spread = self.point(np.flatnonzero(self.shown)[:, None], np.linspace(0, 1, 9)).reshape(-1, 3)
        self.extent: Vectors = np.ptp(np.vstack([spread, self.nodes[self.shown_nodes]]), axis=0)
        self.size, self.longest = float(self.extent.max()), float(self.lengths[self.shown].max())

    def point(self, member: Any, xi: Any) -> Vectors:
        """The point at the position `xi`, which runs from 0 to 1 along the member."""
        return np.moveaxis(geometry.points_at(self.frame, member, xi), 0, -1)

    def axes(self, member: Any, xi: Any, *, principal: bool = False) -> Float[np.ndarray, "*point 3 3"]:
        """Local x, y and z as rows: those of the member's forces, or the `principal` ones of a section as drawn."""
        x, y, z = np.moveaxis(geometry.axes_at(self.frame, member, xi), 1, -1)
        y, z = _turned(y, z, -np.asarray(self.frame.members["drawn"])[member] * (not principal))
        return np.stack([x, y, z], axis=-2)

    @functools.cached_property
    def up(self) -> Vectors:
        """The model's `up`; or else what gravity suggests, or the supports, or the loads."""
        layout, unit = self.frame.layout, np.eye(3)
        if layout.up or not self.is_space:
            return unit["xyz".index(layout.up or "y")]
        forces, is_weight = self._total_loads()
        if abs(weight := forces[is_weight].sum(axis=0)).any():
            return -np.sign(weight) * unit[abs(weight).argmax()]
        heights = self.nodes - self.nodes.min(axis=0)
        stands = (heights[list(layout.supports)].max(axis=0, initial=0) < 0.2 * heights.max(axis=0))[1:]
        pressed = abs(forces).sum(axis=0)[1:]
        is_grillage = (np.ptp(self.nodes, axis=0)[1:] == 0) & (pressed > pressed[::-1])
        return unit[1 + int(np.argmax(stands if stands.sum() == 1 and not is_grillage.any() else pressed))]

    def _total_loads(self) -> tuple[Vectors, Bool[np.ndarray, " load"]]:
        """The force of each load that has global components, and whether it is a weight."""
        frame, forces = self.frame, []
        for table, key in zip(frame.loads, ("f{}", "f{}", "q{}.first"), strict=True):
            loads = getattr(frame.layout, table.name)
            span = self.lengths[geometry.owners(loads)] if key[0] == "q" else 1.0
            forces.append([table[key.format(axis)] * span * ~geometry.flags(loads)[0] for axis in "xyz"])
        return np.hstack(forces).T, np.array([load.source == "gravity" for load in frame.layout.loads], bool)

    @functools.cached_property
    def camera(self) -> Float[np.ndarray, "3 3"]:
        """The directions to the right, upwards and to the eye."""
        if not self.is_space:
            return np.eye(3)
        right = np.eye(3)[int(self.up[0] != 0)]
        front, right = _turned(np.cross(right, self.up), right, np.radians(_AZIMUTH))
        eye, up = _turned(front, self.up, np.radians(_ELEVATION))
        return np.stack([right, up, eye])

    def evenly(self, points: int) -> Samples:
        members = np.flatnonzero(self.shown)
        return Samples(np.repeat(members, points), np.tile(np.linspace(0, 1, points), len(members)))

    def samples(self, detail: int, in_all: int = 16000, fewest: int = 12) -> Samples:
        """Evenly along each member, and on both sides of each point load. `detail` is that of the fields."""
        steps = np.clip(in_all // self.shown.sum(), fewest, np.clip(8 * detail, 400, 8000))
        even, loaded = self.evenly(1 + 2 * int(steps // 2)), geometry.owners(self.frame.layout.point_loads)
        at, loaded = np.asarray(geometry.point_positions(self.frame))[self.shown[loaded]], loaded[self.shown[loaded]]
        member, xi = np.concatenate([even.member, loaded, loaded]), np.concatenate([even.xi, at - 1e-7, at + 1e-7])
        order = np.lexsort((xi, member))
        return Samples(member[order], np.clip(xi[order], 0, 1))

    def values(self, shape: Shape, samples: Samples) -> Values:
        fields = sample(shape, samples.member, samples.xi * self.lengths[samples.member])
        return {name: np.asarray(value) for name, value in fields._asdict().items()}

    def stresses(self, shape: Shape, samples: Samples) -> Values:
        """They are zero where a section does not give them."""
        found = sample_stresses(shape, samples.member, samples.xi * self.lengths[samples.member])
        high, low, *sizes = jax.device_get(found)
        if not samples.are_dense:
            exact = jax.device_get(shape.stresses)
            high, low = samples.with_peaks(high, exact.max), -samples.with_peaks(-low, -exact.min)
            sizes = map(samples.with_peaks, sizes, exact[2:])
        return as_keys(Stresses(high, low, *sizes), "section")


def _turned(first: Vectors, second: Vectors, angle: Any) -> tuple[Vectors, Vectors]:
    cos, sin = np.cos(angle)[..., None], np.sin(angle)[..., None]
    return cos * first + sin * second, cos * second - sin * first


def _chosen(frame: Frame, members: Any) -> Bool[np.ndarray, " member"]:
    known = indices(frame.names.members)
    names = known if members is None else members if isinstance(name_of(members), Iterable) else [members]
    names = [name_of(members)] if isinstance(name_of(members), str) else list(map(name_of, names))
    if not names:
        raise ModelError("members is empty. Leave it out to show them all.")
    for name in names:
        require_known("members", "member", name, known)
    return np.isin(np.arange(len(known)), [known[name] for name in names])

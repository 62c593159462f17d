"""The arrows of a frame's loads, with the sizes that the user gave: one for each component."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxbeam.model import geometry
from jaxbeam.model.frame import LoadLayout, NumberTable
from jaxbeam.model.loads import Gravity, Temperature
from jaxbeam.model.model import Model
from jaxbeam.model.rows import EXTREMES
from jaxbeam.model.support import DOFS
from jaxbeam.report.wireframe import Vectors, Wireframe

_ROUNDING = 1e-12  # of a component, over its load
_MOST_ARROWS = 6000  # of line loads, in one picture


class Tag(NamedTuple):
    text: str
    point: Vectors
    away: Vectors  # the side on which it is best written


class Loading(NamedTuple):
    """Which loads to draw, and how great. With the `model`, temperatures and gravity are given their sizes too."""

    model: Model | None = None
    factor: float = 1.0  # of those that are not constant
    case: str | None = None

    def given(self, load: LoadLayout) -> Any:
        return self.model and self.model.loads[load.number - 1]

    def weight(self, load: LoadLayout) -> float:
        is_shown = self.case is None or self.given(load).case == self.case
        return is_shown * (1.0 if load.constant else self.factor)


class _Component(NamedTuple):
    table: str
    row: int
    is_couple: bool
    axis: int
    sizes: np.ndarray  # at the load's start and its end


class LoadArrows:
    """Arrows are in proportion among the concentrated forces, and among the line loads."""

    def __init__(self, wire: Wireframe, loading: Loading) -> None:
        self.lines: list[Vectors] = []
        self.heated: list[Vectors] = []
        self.tags: list[Tag] = []
        self._wire, self._loading, self._unit = wire, loading, min(0.14 * wire.size, 0.3 * wire.longest)
        self._stacked: dict[Any, Any] = collections.defaultdict(float)
        self._at = np.asarray(geometry.point_positions(wire.frame))
        self._spans = np.transpose(geometry.line_positions(wire.frame))
        self._offsets = {t.name: np.column_stack([t["offset.y"], t["offset.z"]]) for t in wire.frame.loads}

        parts = [part for table in wire.frame.loads for part in self._components(table)]
        for is_spread, draw in ((False, self._concentrated), (True, self._spread)):
            group = [part for part in parts if (part.table == "line_loads") == is_spread]
            largest = max((abs(part.sizes).max() for part in group if not part.is_couple), default=1.0)
            self._most = max(2, _MOST_ARROWS // max(1, len(group)))
            for part in group:
                draw(part, getattr(wire.frame.layout, part.table)[part.row], largest)
        self._temperatures()
        self._settlements()

    @property
    def remark(self) -> str:
        """Self-weight is named, as arrows on every member would hide the other loads."""
        loading, frame = self._loading, self._wire.frame
        acts = np.concatenate(
            [np.any([0 * table["fx"], *(table[key] for key in table.columns)], axis=0) for table in frame.loads]
        )
        weighs = (
            load for load, is_on in zip(frame.layout.loads, acts, strict=True) if is_on and load.source == "gravity"
        )
        weights = {load.number: load for load in weighs}
        sizes = [
            f"{key} = {loading.weight(load) * value:.4g}"
            for load in weights.values()
            if loading.weight(load) and isinstance(given := loading.given(load), Gravity)
            for key in ("gx", "gy", "gz")
            if (value := getattr(given, key))
        ]
        return ", ".join(["self-weight", *sizes]) * any(map(loading.weight, weights.values()))

    def _components(self, table: NumberTable) -> Iterator[_Component]:
        wire, loads = self._wire, getattr(self._wire.frame.layout, table.name)
        kinds, ends = ("qm", (".first", ".last")) if table.name == "line_loads" else ("fm", ("", ""))
        sizes = np.array([[[table[kind + axis + end] for end in ends] for axis in "xyz"] for kind in kinds])
        for row, load in enumerate(loads):
            is_shown = (wire.shown_nodes if table.name == "nodal_loads" else wire.shown)[load.on]
            if not is_shown or load.source == "gravity" or not (weight := self._loading.weight(load)):
                continue
            given = weight * sizes[..., row]
            if load.local:
                given = wire.axes(load.on, 0.0) @ wire.axes(load.on, 0.0, principal=True).T @ given
            elif load.source == "projected" and load.kind != "projected":
                along = wire.axes(load.on, 0.0)[0]
                seen = np.linalg.norm(np.cross(np.eye(3), along), axis=1)
                given[0] /= np.where(seen > 0, seen, 1.0)[:, None]
            for kind, axis in np.argwhere(abs(given).max(axis=2) > _ROUNDING * abs(given).max(axis=(1, 2))[:, None]):
                yield _Component(table.name, row, bool(kind), int(axis), given[kind, axis])

    def _placed(self, part: _Component, load: LoadLayout, xi: np.ndarray) -> tuple[Vectors, Vectors]:
        """The points at which it acts, and its positive direction at each."""
        wire, direction = self._wire, np.eye(3)[part.axis] + 0 * xi[:, None]
        if part.table == "nodal_loads":
            return wire.nodes[[load.on]], direction
        arms = self._offsets[part.table][part.row] @ wire.axes(load.on, xi, principal=True)[:, 1:]
        return wire.point(load.on, xi) + arms, wire.axes(load.on, xi)[:, part.axis] if load.local else direction

    def _concentrated(self, part: _Component, load: LoadLayout, largest: float) -> None:
        xi, size = self._at[[part.row]] if part.table == "point_loads" else np.zeros(1), part.sizes[0]
        (point,), (direction,) = self._placed(part, load, xi)
        direction, key = np.sign(size) * direction, (*point, part.is_couple, *np.sign(size) * direction)
        if part.is_couple:
            self._stacked[key] += 0.15 * self._unit
            away = self._couple(point, direction, 0.2 * self._unit + self._stacked[key])
            self.tags.append(Tag(_text(size), point + away, away))
            return
        head = point - self._stacked[key] * direction
        self._stacked[key] += (length := self._unit * max(abs(size) / largest, 0.4))
        self._arrows((head - length * direction)[None], head[None], 0.2 * self._unit)
        self.tags.append(Tag(_text(size), head - length * direction, -direction))

    def _spread(self, part: _Component, load: LoadLayout, largest: float) -> None:
        (start, end), wire = self._spans[part.row], self._wire
        count = np.clip(2.5 * (end - start) * wire.lengths[load.on] / self._unit, 2, min(60, self._most))
        xi = np.linspace(start, end, 1 + int(count))
        (heads, directions), sizes = self._placed(part, load, xi), np.interp(xi, (start, end), part.sizes)
        directions, (along, across, _) = np.sign(sizes)[:, None] * directions, np.moveaxis(wire.axes(load.on, xi), 1, 0)
        if part.is_couple:
            acting = zip(heads[sizes != 0], directions[sizes != 0], strict=True)
            aways = [self._couple(head, direction, 0.14 * self._unit) for head, direction in acting]
            tails, directions = heads + aways[0], -aways[0] + 0 * heads
        else:
            lengths = (
                0.5 * self._unit * np.maximum(abs(part.sizes).max() / largest, 0.35) * abs(sizes) / abs(sizes).max()
            )
            is_axial = (abs((directions * along).sum(1)) > 0.97)[sizes != 0].all()
            # Loads that would cover one another, or their member, are stacked.
            aside, rise = (across, 0.12 * self._unit) if is_axial else (-directions, lengths.max() + 0.06 * self._unit)
            below = self._stacked[load.on, part.axis, load.local, sizes.sum() > 0] or []
            level = max((top for low, high, top in below if low < end and start < high), default=0.0)
            self._stacked[load.on, part.axis, load.local, sizes.sum() > 0] = [*below, (start, end, level + rise)]
            heads = heads + (level + rise * is_axial) * aside
            tails = heads - lengths[:, None] * directions
            self._arrows(tails[sizes != 0], heads[sizes != 0], 0.11 * self._unit)
            self.lines += [] if is_axial else [tails]
            directions = -aside
        for i in [len(xi) // 2] if part.sizes[0] == part.sizes[1] else [0, -1]:
            text = _text(sizes[i]) + " projected" * (load.source == "projected" and not part.is_couple)
            self.tags += [Tag(text, tails[i], -directions[i])] * bool(sizes[i])

    def _temperatures(self) -> None:
        wire, lines = self._wire, self._wire.frame.line_loads
        strains = np.any([lines[f"{key}.{end}"] for key in ("stretch", "bend", "bend_z") for end in EXTREMES], axis=0)
        for row, load in enumerate(wire.frame.layout.line_loads):
            if not strains[row] or not wire.shown[load.on] or not (weight := self._loading.weight(load)):
                continue
            self.heated.append(wire.point(load.on, np.linspace(self._spans[row, 0], self._spans[row, 1], 9)))
            given = self._loading.given(load)
            words = [
                f"{key} " + " to ".join(dict.fromkeys(f"{weight * size:.6g}" for size in np.ravel(value)))
                for key in ("uniform", "difference", "difference_z")
                if isinstance(given, Temperature) and np.any(value := getattr(given, key))
            ]
            text = " ".join(["ΔT", ", ".join(words).removeprefix("uniform ")]).strip()
            self.tags.append(Tag(text, self.heated[-1][4], -wire.axes(load.on, 0.5)[1]))

    def _settlements(self) -> None:
        wire, (model, factor, case) = self._wire, self._loading
        for dof in DOFS[3]:
            sizes = factor * wire.frame.nodes[f"settle.{dof}"] * wire.shown_nodes
            for node in np.flatnonzero(sizes):
                if case is None or (model and model.supports[wire.frame.names.nodes[node]].case == case):
                    self.tags.append(Tag(f"{dof} = {sizes[node]:.4g}", wire.nodes[node], -wire.up))

    def _arrows(self, tails: Vectors, heads: Vectors, barb: float) -> None:
        shafts = heads - tails
        lengths = np.linalg.norm(shafts, axis=1, keepdims=True)
        back = -shafts * np.minimum(barb / lengths, 0.7)
        side = 0.35 * np.cross(back, self._wire.camera[2])
        self.lines += list(np.stack([tails, heads, heads + back + side, heads + back - side, heads], axis=1))

    def _couple(self, centre: Vectors, axis: Vectors, radius: float) -> Vectors:
        """Draw it, and return the way from its centre to a place for its label."""
        first = np.cross(axis, np.cross(np.eye(3)[2 if abs(axis[1]) > 0.9 else 1], axis))
        first, angles = radius * first / np.linalg.norm(first), np.linspace(-2.2, 2.2, 15)[:, None]
        circle = centre + np.cos(angles) * first + np.sin(angles) * np.cross(axis, first)
        self.lines.append(circle[:-2])
        self._arrows(circle[[-3]], circle[[-1]], 0.45 * radius)
        return first


def _text(size: float) -> str:
    return f"{abs(size):.5g}"

"""Drawing in a frame's own coordinates: on plane axes, on which a space frame is projected, or on axes in space."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from jaxbeam.report.labels import ESSENTIAL, Labels, projected
from jaxbeam.report.wireframe import Samples, Vectors, Wireframe, polyline

_FILL = 0.9  # of the axes, that a space frame takes


class Canvas:
    def __init__(self, axes: Axes, wire: Wireframe) -> None:
        self.axes: Any = axes
        self.wire, self._in_space, self._reached = wire, isinstance(axes, Axes3D), [wire.nodes[wire.shown_nodes]]
        if self._in_space:
            self.axes.computed_zorder = False

    def _placed(self, points: Vectors) -> np.ndarray:
        self._reached.append(np.reshape(points, (-1, 3)))
        return points if self._in_space else points @ self.wire.camera[:2].T

    def line(self, points: Vectors, *marker: str, **style: Any) -> None:
        if len(points):
            self.axes.plot(*self._placed(points).T, *marker, **style)

    def backdrop(self, points: Vectors, **style: Any) -> None:
        """A line that does not widen the picture."""
        collection = Line3DCollection if self._in_space else LineCollection
        self._add(collection([points if self._in_space else points @ self.wire.camera[:2].T], **style), autolim=False)

    def patches(self, polygons: list[Vectors], **style: Any) -> None:
        if polygons:
            collection = Poly3DCollection if self._in_space else PolyCollection
            self._add(collection(list(map(self._placed, polygons)), linewidth=0, **style))

    def coloured(self, samples: Samples, points: Vectors, values: np.ndarray, **style: Any) -> None:
        """Members in colour, the greatest values drawn last."""
        placed, within = self._placed(points), np.flatnonzero(np.diff(samples.member) == 0)
        within = within[np.argsort(values[within])]
        collection = Line3DCollection if self._in_space else LineCollection
        self._add(
            collection(list(np.stack([placed[within], placed[within + 1]], axis=1)), array=values[within], **style)
        )

    def _add(self, collection: Any, *, autolim: bool = True) -> None:
        self.axes.add_collection(collection, autolim=autolim and not self._in_space)

    def label(self, text: str, point: Vectors, away: Vectors, priority: float = 1.0, **style: Any) -> None:
        Labels.of(self.axes).add(text, self._placed(point), self.wire.camera[:2] @ away, priority, **style)

    def finish(self, title: str) -> None:
        axes, wire = self.axes, self.wire
        axes.set_title(title, size=10, parse_math=False)
        if wire.is_space:
            self._triad()
            axes.set_axis_off()
        if self._in_space:
            self._aim()
            return
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.1, 0.25 if wire.extent[1] < 0.1 * wire.size and not wire.is_space else 0.1)
        axes.autoscale_view()
        axes.tick_params(labelsize=8, colors="0.4")

    def _on_screen(self) -> np.ndarray:
        """All that has been drawn, in the camera's axes."""
        points = np.vstack(self._reached)
        return points[np.isfinite(points).all(axis=1)] @ self.wire.camera.T

    def _triad(self) -> None:
        """The global axes, below the left of the picture."""
        seen, arm = self._on_screen(), 0.09 * self.wire.size
        corner = np.array([seen[:, 0].min(), seen[:, 1].min() - 0.3 * arm, seen[:, 2].mean()]) @ self.wire.camera
        self.line(polyline([corner, corner + arm * axis] for axis in np.eye(3)), color="0.45", linewidth=0.8)
        for name, axis in zip("xyz", np.eye(3), strict=True):
            self.label(name, corner + arm * axis, axis, ESSENTIAL, color="0.45", style="italic", bbox=None)

    def _aim(self) -> None:
        axes, seen, (_, _, eye), up = self.axes, self._on_screen(), self.wire.camera, self.wire.up
        vertical = int(abs(up).argmax())
        first, second, third = np.roll(eye, 2 - vertical)
        angles = np.degrees([np.arcsin(third), np.arctan2(second, first)])
        axes.view_init(*angles, roll=180 * (up[vertical] < 0), vertical_axis="xyz"[vertical])
        axes.set_proj_type("ortho")
        centre = (seen.max(axis=0) + seen.min(axis=0)) / 2 @ self.wire.camera
        half = np.ptp(seen, axis=0)[:2].max() / 2
        axes.set(**{f"{name}lim": (at - half, at + half) for name, at in zip("xyz", centre, strict=True)})
        axes.set_box_aspect((1, 1, 1))
        across = centre + half * np.outer([-1, 1], self.wire.camera[0])
        drawn = np.ptp(projected(axes, across)[0])
        axes.set_box_aspect((1, 1, 1), zoom=_FILL * axes.viewLim.width / drawn)

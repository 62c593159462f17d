"""Labels that keep clear of one another, and users' names in a font that has their script."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation, Text
from mpl_toolkits.mplot3d import Axes3D, proj3d

from jaxbeam.report.text import printable

ESSENTIAL = 2.0  # a priority for which a label goes further afield
_MOST = 300  # on one axes: those of the highest priority
_TURNS = np.radians([0, 45, -45, 90, -90, 135, -135, 180])  # from the side that a label prefers
_GAPS = np.array([2.5, 9.0, 17.0, 27.0, 40.0])  # points from its anchor; all but the first two for the essential alone
# Matplotlib's own font has no Chinese, Japanese or Korean. These come with Linux, macOS and Windows.
_FALLBACKS = (
    *("Noto Sans CJK JP", "Noto Sans JP", "IPAexGothic", "IPAGothic", "WenQuanYi Zen Hei"),
    *("Hiragino Sans", "PingFang SC", "Arial Unicode MS"),
    *("Yu Gothic", "Meiryo", "Microsoft YaHei", "Malgun Gothic"),
)


class _Label(NamedTuple):
    priority: float
    text: str
    point: np.ndarray
    away: np.ndarray
    style: dict[str, Any]


class Labels(Artist):
    """The labels of an axes. Whenever that is drawn, each takes the nearest free place, or hides if there is none."""

    zorder = -1

    def __init__(self) -> None:
        super().__init__()
        self._waiting: list[_Label] = []
        self._placed: list[tuple[_Label, Annotation]] = []
        self.set_in_layout(False)

    @staticmethod
    def of(axes: Axes) -> "Labels":
        known = (artist for artist in axes.get_children() if isinstance(artist, Labels))
        return next(known, None) or axes.add_artist(Labels())  # pyright: ignore[reportReturnType]

    def add(self, text: str, point: Any, away: Any = (0, 1), priority: float = 1.0, **style: Any) -> None:
        """`away` is the direction on the screen in which it is best written, or zero for on the point."""
        self._waiting.append(_Label(priority, text, np.asarray(point, float), np.asarray(away, float), style))

    def write(self) -> None:
        axes: Any = self.axes
        for label in sorted(self._waiting, key=lambda label: -label.priority)[:_MOST]:
            backing = {"facecolor": "white", "alpha": 0.65, "linewidth": 0, "pad": 0.6}
            style = {"size": 8, "zorder": 8, "bbox": backing, "ha": "center", "va": "center"} | label.style
            text = axes.annotate(label.text, label.point[:2], (0, 0), textcoords="offset points", **style)
            text.set(parse_math=False, in_layout=False, annotation_clip=False)
            self._placed.append((label, text))
        self._placed.sort(key=lambda pair: -pair[0].priority)
        self._waiting = []

    def remove_hidden(self) -> None:
        for _, text in (pair for pair in self._placed if not pair[1].get_visible()):
            text.remove()
        self._placed = [pair for pair in self._placed if pair[1].get_visible()]

    def draw(self, renderer: Any) -> None:
        self.place(renderer)

    def place(self, renderer: Any = None) -> None:
        axes: Any = self.axes
        pixels, (low, high) = axes.figure.dpi / 72, axes.bbox.get_points()
        taken = [artist.get_window_extent(renderer).extents for artist in filter(None, [axes.get_legend()])]
        for label, text in self._placed:
            in_space = isinstance(axes, Axes3D)
            text.xy = projected(axes, label.point) if in_space else tuple(label.point[:2])
            text.set(visible=True, position=(0, 0))
            anchor = axes.transData.transform(text.xy)
            half = np.divide(text.get_window_extent(renderer).size, 2) + pixels
            angles = np.arctan2(label.away[1], label.away[0]) + _TURNS
            ways = np.column_stack([np.cos(angles), np.sin(angles)])
            gaps = pixels * _GAPS[: None if label.priority >= ESSENTIAL else 2, None, None]
            shifts = (ways * gaps + half * np.clip(1.5 * ways, -1, 1)).reshape(-1, 2)
            shifts = shifts if label.away.any() else np.vstack([(0, 0), shifts])
            boxes, others = np.hstack([anchor + shifts - half, anchor + shifts + half]), np.reshape(taken, (-1, 1, 4))
            covers = ((boxes[:, :2] < others[..., 2:]) & (boxes[:, 2:] > others[..., :2])).all(axis=2).any(axis=0)
            is_free = ~covers & (boxes[:, :2] >= low).all(axis=1) & (boxes[:, 2:] <= high).all(axis=1)
            text.set(visible=bool(is_free.any()), position=tuple(shifts[is_free.argmax()] / pixels))
            taken += [boxes[is_free.argmax()]] * bool(is_free.any())


def projected(axes: Axes3D, points: np.ndarray) -> tuple[Any, Any]:
    x, y, z = points.T
    return proj3d.proj_transform(x, y, z, axes.get_proj())[:2]


def make_legible(artist: Artist) -> None:
    """Text that holds a name is made with `parse_math=False`."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    for text in artist.findobj(Text):
        if not text.get_parse_math():
            text.set_text("\n".join(map(printable, text.get_text().split("\n"))))
            text.set_usetex(False)
            if not text.get_text().isascii():
                text.set_fontfamily([*text.get_fontfamily(), *(name for name in _FALLBACKS if name in installed)])

"""What figures are made of: panels, a shape, a diagram, and users' names in a font that has their script."""

from collections.abc import Mapping
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float, Int
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxbeam.model import geometry
from jaxbeam.report.outline import Outline, Points, xy
from jaxbeam.report.symbols import draw_supports
from jaxbeam.report.text import printable
from jaxbeam.results.state import Shape, sample

HEIGHT = 0.08  # of a magnified displacement, over the size of the frame
FEW = 12  # members; with more, labels would bury the drawing
# Matplotlib's own font has no Chinese, Japanese or Korean. These come with Linux, macOS and Windows.
_FALLBACKS = (
    *("Noto Sans CJK JP", "Noto Sans JP", "IPAexGothic", "IPAGothic", "WenQuanYi Zen Hei"),
    *("Hiragino Sans", "PingFang SC", "Arial Unicode MS"),
    *("Yu Gothic", "Meiryo", "Microsoft YaHei", "Malgun Gothic"),
)


class Samples(NamedTuple):
    member: Int[np.ndarray, " point"]
    xi: Float[np.ndarray, " point"]

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.flatnonzero(np.diff(self.member)) + 1)


def new_figure(size: tuple[float, float], *headings: str) -> Figure:
    figure = plt.figure(figsize=size, layout="constrained")
    figure.suptitle(": ".join(filter(None, headings)), parse_math=False)
    return figure


def mode_title(number: int, row: Mapping[str, float]) -> str:
    return f"Mode {number}: " + ", ".join(f"{key} {value:.5g}" for key, value in row.items())


def new_panels(count: int, outline: Outline, *headings: str, charts: int = 0) -> tuple[Figure, list[Axes]]:
    """Panels for the frame, in two columns or, if it is little but a horizontal line, in one; then for charts."""
    flat = np.ptp(np.imag(outline.nodes)) < 0.1 * outline.size and "arc" not in outline.frame.members
    columns = 1 if flat or count == 1 else 2
    heights = [2.4 if flat else 4.0] * -(-count // columns) + [3.2] * charts
    figure = new_figure((9 if flat else 5.5 * columns, 0.4 + sum(heights)), *headings)
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    panels = [figure.add_subplot(grid[i // columns, i % columns]) for i in range(count)]
    for axes in panels:
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.1, 0.2 if flat else 0.1)
        axes.tick_params(labelsize=8, colors="0.4")
    for row in range(-charts, 0):
        panels.append(figure.add_subplot(grid[row, :]))
        panels[-1].grid(color="0.9")
    return figure, panels


def sampled(shape: Shape, outline: Outline, detail: int | None = None) -> tuple[Samples, dict[str, np.ndarray]]:
    """Evenly along each member, and on both sides of each point load. Shapes of one `detail` have the same points."""
    count = len(outline.lengths)
    # A member has many intervals where its fields vary fast.
    wanted = np.clip(8 * (shape.fields.detail if detail is None else detail), 400, 8000)
    even = np.linspace(0, 1, 1 + int(np.clip(16000 // count, 12, wanted)))
    loaded, at = geometry.owners(outline.frame.layout.point_loads), np.asarray(geometry.point_positions(outline.frame))
    member = np.concatenate([np.repeat(np.arange(count), len(even)), loaded, loaded])
    xi = np.clip(np.concatenate([np.tile(even, count), at - 1e-7, at + 1e-7]), 0, 1)
    order = np.lexsort((xi, member))
    samples = Samples(member[order], xi[order])
    fields = sample(shape, samples.member, samples.xi * outline.lengths[samples.member])
    return samples, {name: np.asarray(value) for name, value in fields._asdict().items()}


def draw_shape(axes: Axes, outline: Outline, samples: Samples, moves: Points) -> None:
    points = outline.point(*samples)
    for before, after in zip(samples.split(points), samples.split(points + moves), strict=True):
        axes.plot(*xy(before), color="0.55", linewidth=1)
        axes.plot(*xy(after), color="tab:blue", linewidth=2, zorder=3)
    draw_supports(axes, outline)
    if len(outline.lengths) <= FEW:
        for name, at in zip(outline.frame.names.nodes, outline.nodes, strict=True):
            axes.annotate(name, xy(at), (6, -11), textcoords="offset points", size=9, parse_math=False)


def draw_mode(axes: Axes, outline: Outline, mode: Shape, title: str) -> None:
    samples, values = sampled(mode, outline)
    draw_shape(axes, outline, samples, HEIGHT * outline.size * (values["ux"] + 1j * values["uy"]))
    axes.set_title(title, size=10)


def draw_diagram(
    axes: Axes, outline: Outline, samples: Samples, values: np.ndarray, side: int, largest: float | None = None
) -> None:
    """Draw a diagram on the undeformed frame, with the extremes of each member, or of a large frame as a whole.

    `largest` is the value that is drawn at the full height.
    """
    points, largest = outline.point(*samples), float(largest or abs(values).max())
    height = min(0.15 * outline.size, 0.3 * outline.lengths.max())
    normals = 1j * side * outline.tangent(*samples)
    tips = points + normals * values * (height / largest if largest else 0)
    labelled: list[tuple[complex, str]] = []
    for indices in samples.split(np.arange(len(values))):
        base, tip = points[indices], tips[indices]
        for sign, colour in ((1, "tab:blue"), (-1, "tab:orange")):
            patch = np.concatenate([base, np.where(sign * values[indices] > 0, tip, base)[::-1]])
            axes.fill(*xy(patch), color=colour, alpha=0.3, linewidth=0)
        edge = np.concatenate([base[:1], tip, base[-1:]])
        axes.plot(*xy(edge), color="0.4", linewidth=0.7)
        axes.plot(*xy(base), color="0.15", linewidth=1.3)

    for indices in samples.split(np.arange(len(values))) if len(outline.lengths) <= FEW else [np.arange(len(values))]:
        level = np.ptp(values[indices]) <= 0.02 * largest
        for i in indices[[len(indices) // 2] if level else [values[indices].argmax(), values[indices].argmin()]]:
            text, out = f"{values[i]:.4g}", 9 * normals[i] * np.sign(values[i])
            repeats = any(text == other and abs(tips[i] - at) < 2 * height for at, other in labelled)
            if (abs(values[i]) > 0.01 * largest or not largest) and not repeats:
                labelled.append((complex(tips[i]), text))
                where, shift = xy(tips[i]), (1.8 * out.real, out.imag if largest else 8)
                axes.annotate(text, where, shift, textcoords="offset points", ha="center", va="center", size=8)


def legible(figure: Figure) -> Figure:
    """Text that holds a name is made with `parse_math=False`."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    for text in figure.findobj(Text):
        if not text.get_parse_math():
            text.set_text("\n".join(map(printable, text.get_text().split("\n"))))
            text.set_usetex(False)
            if not text.get_text().isascii():
                text.set_fontfamily([*text.get_fontfamily(), *(name for name in _FALLBACKS if name in installed)])
    return figure

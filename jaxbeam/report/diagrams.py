"""The diagrams of forces and stresses: their names, and their drawing on the undeformed frame."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbeam.report.canvas import Canvas
from jaxbeam.report.labels import ESSENTIAL
from jaxbeam.report.quantities import Diagram
from jaxbeam.report.wireframe import Samples, Vectors, polyline

FEW = 12  # members; with more, a space frame has labels at its extremes alone
_MANY = 80  # likewise for a plane frame


class Band(NamedTuple):
    """The least and the greatest value at each point, which are the same but in an envelope."""

    low: Float[np.ndarray, " point"]
    high: Float[np.ndarray, " point"]

    @property
    def largest(self) -> float:
        return float(np.abs(self).max())


def draw_diagram(canvas: Canvas, samples: Samples, band: Band, diagram: Diagram, scale: float | None = None) -> None:
    """`scale` is the length at which a value of one is drawn."""
    wire, points = canvas.wire, canvas.wire.point(*samples)
    if scale is None:
        scale = min(0.15 * wire.size, (0.2 if wire.is_space and wire.shown.sum() > FEW else 0.3) * wire.longest) / (
            band.largest or 1.0
        )
    steps = scale * diagram.side * wire.axes(*samples)[:, diagram.axis]
    for values, colour in ((np.maximum(band.high, 0), "tab:blue"), (np.minimum(band.low, 0), "tab:orange")):
        parts = zip(*map(samples.split, (points, points + values[:, None] * steps, values)), strict=True)
        rims = [np.vstack([base, tips[::-1]]) for base, tips, sizes in parts if sizes.any()]
        canvas.patches(rims, facecolor=colour, alpha=0.3)
        canvas.line(polyline(np.vstack([rim, rim[0]]) for rim in rims), color=colour, linewidth=0.6)
    canvas.line(samples.joined(points), color="0.15", linewidth=0.8 if wire.is_space else 1.3)
    _label_extremes(canvas, samples, band, points, steps)


def _label_extremes(canvas: Canvas, samples: Samples, band: Band, points: Vectors, steps: Vectors) -> None:
    """Those of each member, or of a large frame as a whole. The greatest have first choice of a place."""
    wire, every, largest = canvas.wire, np.arange(len(points)), band.largest
    is_small = wire.shown.sum() <= (FEW if wire.is_space else _MANY)
    is_envelope, peaks = bool((band.low != band.high).any()), (band.high.max(), band.low.min())
    candidates: list[tuple[float, int]] = []
    for indices in samples.split(every) if is_small else [every]:
        for sign, values in ((1, band.high[indices]), (-1, band.low[indices])):
            is_level = is_small and np.ptp(values) <= 1e-4 * largest
            at = indices[len(indices) // 2 if is_level else (sign * values).argmax()]
            value = sign * (sign * values).max()
            is_minor = sign * value < 0 and (is_envelope or not is_small or np.ptp(values) <= 0.02 * largest)
            if not is_minor and (abs(value) > 0.01 * largest or (value and value in peaks)):
                candidates.append((value, int(at)))
    written: list[tuple[str, Vectors]] = []
    for value, at in sorted(candidates, key=lambda pair: -abs(pair[0])) or [(0.0, len(points) // 2)]:
        text, tip = f"{value:.4g}", points[at] + value * steps[at]
        if any(text == other and np.linalg.norm(points[at] - near) < 0.08 * wire.longest for other, near in written):
            continue
        governs = bool(value) and text in (f"{max(peaks[0], 0):.4g}", f"{min(peaks[1], 0):.4g}")
        written.append((text, points[at]))
        priority, weight = ESSENTIAL * governs + abs(value) / (largest or 1), "bold" if governs else "normal"
        canvas.label(text, tip, (value or 1.0) * steps[at], priority, weight=weight)

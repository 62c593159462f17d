"""Drawing the frame itself: at rest with its names and loads, displaced, and in a mode."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from jaxbeam.report.canvas import Canvas
from jaxbeam.report.diagrams import FEW
from jaxbeam.report.labels import ESSENTIAL
from jaxbeam.report.load_arrows import LoadArrows, Loading
from jaxbeam.report.motion import Motion
from jaxbeam.report.outline import Outline
from jaxbeam.report.section_outlines import section_outlines
from jaxbeam.report.symbols import draw_supports
from jaxbeam.report.wireframe import Vectors, Wireframe, polyline

_INK, _LOAD = "0.25", "tab:red"
_MOVEMENT = LinearSegmentedColormap.from_list("movement", ["#b9c4cf", "#1f77b4", "#6a3d9a", "#d62728"])
MOST_NAMES = 150


def draw_surroundings(canvas: Canvas) -> None:
    """Supports, hinges, arms and links; and, faintly, the members that were not chosen."""
    wire, layout = canvas.wire, canvas.wire.frame.layout
    if not wire.shown.all():
        others = wire.point(np.flatnonzero(~wire.shown)[:, None], np.linspace(0, 1, 17 if wire.arcs.any() else 2))
        canvas.backdrop(polyline(others), color="0.88", linewidth=0.8, zorder=0)
    roots = wire.nodes[wire.ends]
    arms = np.stack([roots, wire.tips], axis=2)[(roots != wire.tips).any(axis=2) & wire.shown[:, None]]
    canvas.line(polyline(arms), color=_INK, linewidth=3)
    links = layout.link_nodes.T[wire.shown_nodes[layout.link_nodes].all(axis=0)]
    canvas.line(polyline(wire.nodes[links]), ":", color="0.5", linewidth=0.8)
    if not wire.is_space:
        draw_supports(canvas.axes, Outline(wire))
        return
    supports = np.array([node for node in layout.supports if wire.shown_nodes[node]], int)
    is_fixed = np.array(layout.fixed)[supports, :6].all(axis=1)
    for chosen, marker in ((supports[is_fixed], "s"), (supports[~is_fixed], "^")):
        canvas.line(wire.nodes[chosen], marker, color=_INK, markersize=5 if len(supports) < 40 else 3)


def draw_frame(canvas: Canvas, colour: str = "tab:blue") -> None:
    wire = canvas.wire
    samples, is_bar = wire.evenly(33 if wire.arcs.any() else 2), wire.frame.members.given("bar")
    lines, width = samples.split(wire.point(*samples)), 2.0 if wire.shown.sum() <= FEW else 1.2
    for kind in (False, True):
        chosen = (line for line, bar in zip(lines, is_bar[wire.shown], strict=True) if bar == kind)
        canvas.line(polyline(chosen), color=colour, linewidth=width / (1 + kind))
    if not wire.is_space and wire.frame.profiles:
        canvas.patches(list(_elevations(wire)), facecolor=colour, alpha=0.2)
    if wire.is_space:
        by_axis = [[wire.frame.members.given(f"release.{end}.r{a}") for a in "xyz"] for end in ("start", "end")]
        is_hinged = np.array(wire.frame.layout.released) | np.any(by_axis, axis=1).T
        member, end = np.nonzero(is_hinged & (wire.shown & ~is_bar)[:, None])
        canvas.line(wire.point(member, abs(end - 0.07)), "o", color=_INK, markerfacecolor="white", markersize=3.5)
    draw_surroundings(canvas)


def _elevations(wire: Wireframe) -> Iterator[Vectors]:
    """The members at their true depth, which shows a haunch. A depth that is a guess may be far too great to draw."""
    for members, points, _ in section_outlines(wire.frame):
        for member, levels in zip(members, points[..., 0], strict=True):
            xi = np.linspace(0, 1, len(levels))
            if wire.shown[member] and np.ptp(levels) < 0.15 * wire.size:
                line, across = wire.point(member, xi), wire.axes(member, xi)[:, 1]
                yield np.vstack(
                    [line + levels.max(1)[:, None] * across, (line + levels.min(1)[:, None] * across)[::-1]]
                )


def draw_names(canvas: Canvas, *, members: bool, nodes: bool = True) -> None:
    """As many names as fit."""
    wire, names = canvas.wire, canvas.wire.frame.names
    size, (right, up, _) = 9 if wire.shown.sum() <= FEW else 6.5, wire.camera
    if wire.shown.sum() > MOST_NAMES:
        return
    for node in np.flatnonzero(wire.shown_nodes & nodes):
        canvas.label(names.nodes[node], wire.nodes[node], right - up, 1.2 if members else 0.5, size=size)
    for member in np.flatnonzero(wire.shown) if members else ():
        point, aside = wire.point(member, 0.5), np.cross(wire.axes(member, 0.5)[0], wire.camera[2])
        canvas.label(
            names.members[member], point, aside * (not wire.is_space), 0.6, size=size, color="tab:blue", style="italic"
        )


def draw_loads(canvas: Canvas, loading: Loading) -> str:
    """Returns what is left for the title to say."""
    arrows = LoadArrows(canvas.wire, loading)
    canvas.line(polyline(arrows.lines), color=_LOAD, linewidth=0.9 if len(arrows.lines) < 150 else 0.6, zorder=4)
    canvas.line(polyline(arrows.heated), color="tab:orange", linewidth=6, alpha=0.35, solid_capstyle="butt")
    seen: set[str] = set()
    for text, point, away in arrows.tags:
        canvas.label(text, point, away, 0.9 if text in seen else ESSENTIAL, color=_LOAD)
        seen.add(text)
    return f"\nwith {arrows.remark}" if arrows.remark else ""


def draw_motion(canvas: Canvas, motion: Motion, scale: float) -> None:
    """A large space frame is coloured by how far it moves. Ticks show the depth of the members that twist."""
    wire, samples = canvas.wire, motion.samples
    points, is_large = wire.point(*samples), wire.is_space and wire.shown.sum() > FEW
    moved = points + scale * motion.moves
    canvas.line(samples.joined(points), color="0.8" if is_large else "0.55", linewidth=0.7 if is_large else 1, zorder=1)
    if is_large:
        sizes, width = np.linalg.norm(motion.moves, axis=1), 1.8 if wire.shown.sum() < 300 else 0.9
        canvas.coloured(samples, moved, sizes, cmap=_MOVEMENT, clim=(0, sizes.max() or 1), linewidth=width)
    else:
        canvas.line(samples.joined(moved), color="tab:blue", linewidth=2, zorder=3)
    if motion.twisting.any():
        canvas.line(polyline(_twist_ticks(wire, motion, moved)), color="0.15", linewidth=0.9, zorder=3)
    draw_surroundings(canvas)
    if wire.shown.sum() <= FEW:
        draw_names(canvas, members=False)


def _twist_ticks(wire: Wireframe, motion: Motion, moved: Vectors) -> Vectors:
    samples, count = motion.samples, 13 if wire.shown.sum() <= FEW else 7
    members = (
        indices for indices in samples.split(np.arange(len(moved))) if motion.twisting[samples.member[indices[0]]]
    )
    at = np.concatenate([indices[np.linspace(0, len(indices) - 1, count).round().astype(int)] for indices in members])
    (_, y, z), angle = np.moveaxis(wire.axes(*samples)[at], 1, 0), motion.twist_magnification * motion.twist[at, None]
    half = min(0.05 * wire.size, 0.1 * wire.longest) * (np.cos(angle) * y + np.sin(angle) * z)
    return np.stack([moved[at] - half, moved[at] + half], axis=1)

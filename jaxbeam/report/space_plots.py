"""Shapes, diagrams and modes of space frames."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from jaxbeam.model import geometry
from jaxbeam.model.checks import check_numbers
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.report.strokes import FEW, HEIGHT, mode_title, new_figure
from jaxbeam.results.modes import Modal
from jaxbeam.results.state import Shape, sample

# Each with the local axis along which a positive value is drawn, the sense, and the power of a length in its unit.
_DIAGRAMS = (
    ("N", "Axial force N", 1, 1, 0),
    ("V", "Shear V, along y", 1, 1, 0),
    ("Vz", "Shear Vz", 2, 1, 0),
    ("T", "Torque T", 1, 1, 1),
    ("M", "Moment M, about z", 1, -1, 1),
    ("My", "Moment My", 2, 1, 1),
    ("B", "Bimoment B", 1, 1, 2),
)
_MOST_TWIST = 0.7  # radians, as drawn

Curves = Float[np.ndarray, "member point 3"]


class _Drawn(NamedTuple):
    frame: Any
    points: Curves
    axes: Float[np.ndarray, "member 3 3"]
    values: dict[str, Float[np.ndarray, "member point"]]

    @property
    def size(self) -> float:
        return float(np.ptp(self.points, axis=(0, 1)).max())

    def vector(self, kind: str) -> Curves:
        return np.stack([self.values[kind + axis] for axis in "xyz"], axis=-1)


def draw_space_model(model: Model) -> Figure:
    check_numbers(frame := pack(model))
    points = np.transpose(geometry.end_points(frame))
    figure = new_figure((5.5, 4.6), model.title)
    drawn = _Drawn(frame, points, np.asarray(geometry.local_axes(frame)), {})
    _draw_frame(figure.add_subplot(projection="3d"), drawn, points, "tab:blue")
    return figure


def draw_space_state(state: Shape) -> Figure:
    return draw_space_envelope({"": state}, state.title)


def draw_space_envelope(states: Mapping[str, Shape], title: str) -> Figure:
    """Each diagram spans the values of all the states. The shape is that of the state that moves most."""
    every = {name: _sampled(state) for name, state in states.items()}
    farthest, drawn = max(every.items(), key=lambda item: np.linalg.norm(item[1].vector("u"), axis=-1).max())
    figure = new_figure((14, 7.4), title)
    first, *others = (figure.add_subplot(2, 4, i + 1, projection="3d") for i in range(1 + len(_DIAGRAMS)))
    heading = f"Deflected shape under {farthest}" if farthest else "Deflected shape"
    first.set_title(f"{heading}\ndisplacements and twist × {_draw_moved(first, drawn):g}", size=10, parse_math=False)
    fields = {name: np.array([single.values[name] for single in every.values()]) for name, *_ in _DIAGRAMS}
    force = max(abs(fields[name]).max() / drawn.size**power for name, *_, power in _DIAGRAMS)
    for axes, (name, heading, axis, sense, power) in zip(others, _DIAGRAMS, strict=True):
        values = np.where(abs(fields[name]) > 1e-7 * force * drawn.size**power, fields[name], 0.0)
        step = sense * 0.12 * drawn.size / (abs(values).max() or 1.0) * drawn.axes[:, None, axis]
        tips = drawn.points + np.stack([values.max(axis=0, initial=0), values.min(axis=0, initial=0)])[..., None] * step
        for edges, colour in zip(tips, ("tab:blue", "tab:orange"), strict=True):
            patches = np.concatenate([drawn.points, edges[:, ::-1]], axis=1)
            axes.add_collection3d(Poly3DCollection(patches, facecolor=colour, alpha=0.35, linewidth=0))
        _draw_frame(axes, drawn, np.concatenate(tips), "0.15")
        axes.set_title(f"{heading}\n{values.min():.4g} to {values.max():.4g}", size=10)
    return figure


def draw_space_modes(result: Modal) -> Figure:
    modes, (heading, rows) = result.modes, result.table()
    columns = min(len(modes), 3)
    figure = new_figure((4.6 * columns, 0.4 + 4.4 * -(-len(modes) // columns)), result.title, heading)
    for number, (mode, row) in enumerate(zip(modes, rows, strict=True), 1):
        axes = figure.add_subplot(-(-len(modes) // columns), columns, number, projection="3d")
        draw_space_mode(axes, mode, mode_title(number, row))
    return figure


def draw_space_mode(axes: Any, mode: Shape, title: str) -> None:
    _draw_moved(axes, _sampled(mode))
    axes.set_title(f"{title}\nThe crosses turn with the sections", size=10)


def _sampled(shape: Shape) -> _Drawn:
    frame = jax.device_get(shape.frame)
    lengths = np.asarray(geometry.lengths(frame))
    places = np.linspace(0, 1, 1 + 8 * int(np.clip(200 // len(lengths), 2, 24)))
    fields = sample(shape, np.repeat(np.arange(len(lengths)), len(places)), np.outer(lengths, places).ravel())
    values = {name: np.reshape(np.asarray(value), (len(lengths), -1)) for name, value in fields._asdict().items()}
    corners, chords = np.transpose(geometry.end_points(frame))[:, 0], np.transpose(geometry.chords(frame))
    points = corners[:, None] + places[:, None] * chords[:, None]
    return _Drawn(frame, points, np.asarray(geometry.local_axes(frame)), values)


def _draw_moved(axes: Any, drawn: _Drawn) -> float:
    """Magnified until either the displacement or the twist is plain to see. Returns the magnification."""
    moves, twist = drawn.vector("u"), np.einsum("mpi,mi->mp", drawn.vector("r"), drawn.axes[:, 0])
    largest = max(abs(moves).max() / (HEIGHT * drawn.size), abs(twist).max() / _MOST_TWIST)
    scale = float(f"{1 / largest:.1g}") if largest else 1.0
    moved = drawn.points + scale * moves
    axes.add_collection3d(Line3DCollection(moved, color="tab:blue", linewidth=2))

    step = (moved.shape[1] - 1) // (8 if len(moved) <= FEW else 2)
    angle, arm = scale * twist[:, ::step, None], min(0.05 * drawn.size, 0.15 * np.max(geometry.lengths(drawn.frame)))
    for turn, colour in ((0, "tab:red"), (np.pi / 2, "tab:green")):
        half = arm * (np.cos(angle + turn) * drawn.axes[:, None, 1] + np.sin(angle + turn) * drawn.axes[:, None, 2])
        ticks = np.stack([moved[:, ::step] - half, moved[:, ::step] + half], axis=2).reshape(-1, 2, 3)
        axes.add_collection3d(Line3DCollection(ticks, color=colour, linewidth=1))
    _draw_frame(axes, drawn, moved, "0.55")
    return scale


def _draw_frame(axes: Any, drawn: _Drawn, reached: Curves, colour: str) -> None:
    layout, nodes = drawn.frame.layout, np.transpose(geometry.coordinates(drawn.frame))
    axes.add_collection3d(Line3DCollection(drawn.points, color=colour, linewidth=1))
    axes.plot(*nodes[list(layout.supports)].T, "^", color="0.25")
    for name, at in zip(drawn.frame.names.nodes, nodes, strict=True) if len(layout.members) <= FEW else ():
        axes.text(*at, f"  {name}", size=9, parse_math=False)

    both = np.concatenate([drawn.points, reached]).reshape(-1, 3)
    middle, half = (both.max(0) + both.min(0)) / 2, np.maximum(np.ptp(both, axis=0) / 2, 0.2 * drawn.size)
    for name, centre, extent in zip("xyz", middle, half, strict=True):
        axes.set(**{f"{name}lim": (centre - extent, centre + extent), f"{name}label": name})
    axes.set_box_aspect(half, zoom=0.85)
    axes.locator_params(nbins=3)
    axes.tick_params(labelsize=7, colors="0.4", pad=0)

"""Plane models, states, modes and envelopes; influence lines, shakedown, and the course of an optimisation."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.shakedown import Shakedown
from jaxbeam.model.checks import check_numbers
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.report.outline import Outline
from jaxbeam.report.space_plots import draw_space_envelope
from jaxbeam.report.strokes import (
    HEIGHT,
    Samples,
    draw_diagram,
    draw_mode,
    draw_shape,
    mode_title,
    new_figure,
    new_panels,
    sampled,
)
from jaxbeam.report.symbols import draw_loads, draw_supports
from jaxbeam.results.influence import Influence
from jaxbeam.results.modes import Modal
from jaxbeam.results.moving_load import MovingLoad
from jaxbeam.results.state import Shape, State
from jaxbeam.results.status import Status
from jaxbeam.studies.optimize.optimum import Optimum

# Each with the side of local y on which a positive value is drawn.
DIAGRAMS = (
    ("N", "Axial force N, tension positive", 1),
    ("V", "Shear V", 1),
    ("M", "Bending moment M, on the tension side", -1),
)
_PRESSURE = ("pressure", "Foundation pressure, per length", -1)


def draw_model(model: Model) -> Figure:
    check_numbers(frame := pack(model))
    outline, count = Outline(frame), len(model.members)
    figure, (axes,) = new_panels(1, outline, model.title)
    samples = Samples(np.repeat(np.arange(count), 33), np.tile(np.linspace(0, 1, 33), count))
    draw_shape(axes, outline, samples, 0 * outline.point(*samples))
    draw_loads(axes, outline)
    return figure


def draw_state(state: Shape) -> Figure:
    outline = Outline(state.frame)
    samples, values = sampled(state, outline)
    is_bedded = np.any(outline.frame.members["foundation"] + outline.frame.members["foundation_shear"])
    diagrams = [*DIAGRAMS, _PRESSURE] if is_bedded else DIAGRAMS
    unstable = ["(unstable state)"] if int(state.status) == Status.UNSTABLE else []
    figure, (first, *others) = new_panels(1 + len(diagrams), outline, " ".join([state.title, *unstable]))

    moves = values["ux"] + 1j * values["uy"]
    largest = abs(moves).max()
    visible = largest == 0 or (isinstance(state, State) and largest > 0.02 * outline.size)
    scale = 1.0 if visible else float(f"{HEIGHT * outline.size / largest:.1g}")
    draw_shape(first, outline, samples, scale * moves)
    draw_loads(first, outline)
    first.set_title("Deflected shape, " + ("to scale" if visible else f"displacements × {scale:g}"), size=10)

    force = max(abs(values["N"]).max(), abs(values["V"]).max(), abs(values["M"]).max() / outline.size)
    for axes, (name, title, side) in zip(others, diagrams, strict=True):
        rounding = 1e-8 * force * outline.size ** {"M": 1, "pressure": -1}.get(name, 0)
        draw_diagram(axes, outline, samples, np.where(abs(values[name]) > rounding, values[name], 0.0), side)
        axes.set_title(title, size=10)
    return figure


def draw_modes(result: Modal) -> Figure:
    modes, (heading, rows) = result.modes, result.table()
    outline = Outline(modes[0].frame)
    figure, panels = new_panels(len(modes), outline, result.title, heading)
    for number, (axes, mode, row) in enumerate(zip(panels, modes, rows, strict=True), 1):
        draw_mode(axes, outline, mode, mode_title(number, row))
    return figure


def draw_combinations(result: Combinations) -> Figure:
    """The envelope of states. Of other results, the combination with the lowest eigenvalue or factor."""
    results = list(result.combinations.values())
    if not isinstance(results[0], State):
        lowest = [int(entry.min_index) for entry in result.envelope.values() if hasattr(entry, "min_index")]
        return results[lowest[0] if lowest else 0].plot()
    title = ": ".join(filter(None, (result.title, f"envelope of {len(results)} combinations")))
    if results[0].frame.layout.dimension == 3:
        return draw_space_envelope(result.combinations, title)
    outline, detail = Outline(results[0].frame), max(int(state.fields.detail) for state in results)
    samples, fields = zip(*(sampled(state, outline, detail) for state in results), strict=True)
    figure, panels = new_panels(len(DIAGRAMS), outline, title)
    force = max(abs(entry[name]).max() / outline.size ** (name == "M") for entry in fields for name in "NVM")
    for axes, (name, heading, side) in zip(panels, DIAGRAMS, strict=True):
        values = np.array([entry[name] for entry in fields])
        values *= abs(values) > 1e-8 * force * outline.size ** (name == "M")
        for edge in (np.maximum(values.max(axis=0), 0), np.minimum(values.min(axis=0), 0)):
            if edge.any() or not values.any():
                draw_diagram(axes, outline, samples[0], edge, side, abs(values).max())
        axes.set_title(heading, size=10)
    return figure


def draw_influence(result: Influence) -> Figure:
    figure = new_figure((8, 3.4), result.title, f"influence line of {result.subject}")
    axes, positions = figure.subplots(), result.samples(60)
    values = np.asarray(result.at(positions))
    for sign, colour in ((1, "tab:blue"), (-1, "tab:orange")):
        axes.fill_between(positions, np.where(sign * values > 0, values, 0), color=colour, alpha=0.3, linewidth=0)
    axes.plot(positions, values, color="0.2", linewidth=1)
    for value, position in jax.device_get((result.max, result.min)):
        if abs(value) > 1e-9 * abs(values).max():
            axes.plot(position, value, "o", color="0.2", markersize=4)
            where, shift = (float(position), float(value)), (0, 6 if value > 0 else -13)
            text = f"{value:.5g} at {position:.5g}"
            axes.annotate(text, where, shift, textcoords="offset points", ha="center", size=9)
    axes.set_xlabel("position of the force along the path")
    axes.margins(0.04, 0.15)
    axes.grid(color="0.9")
    return figure


def draw_moving_load(result: MovingLoad) -> Figure:
    figure = new_figure((8, 5.6), result.title, "envelopes under the moving load")
    positions, panels = np.asarray(result.positions), figure.subplots(2, sharex=True)
    for axes, bounds, label in zip(panels, (result.M, result.V), ("moment M, sagging down", "shear V"), strict=True):
        high, low = np.asarray(bounds)
        axes.fill_between(positions, low, high, color="0.85", linewidth=0)
        for values, index, colour in ((high, high.argmax(), "tab:blue"), (low, low.argmin(), "tab:orange")):
            axes.plot(positions, values, color=colour, linewidth=1.2)
            is_above = (values is high) != (bounds is result.M)
            where, shift = (positions[index], values[index]), (0, 5 if is_above else -13)
            axes.annotate(f"{values[index]:.5g}", where, shift, textcoords="offset points", ha="center", size=9)
        axes.axhline(0, color="0.2", linewidth=0.8)
        axes.set_ylabel(label)
        axes.margins(0.04, 0.15)
        axes.grid(color="0.93")
    panels[0].invert_yaxis()
    panels[1].set_xlabel("position along the path")
    return figure


def draw_shakedown(result: Shakedown) -> Figure:
    outline, heading = Outline(result.frame), f"shakedown at load factor {result.factor:.6g}"
    figure, (axes,) = new_panels(1, outline, result.title, heading)
    count, (start, end) = len(outline.lengths), np.asarray(result.end_moments)
    samples = Samples(np.repeat(np.arange(count), 33), np.tile(np.linspace(0, 1, 33), count))
    moments = start[samples.member] + (end - start)[samples.member] * samples.xi
    draw_diagram(axes, outline, samples, moments * (abs(moments) > 1e-8 * outline.frame.members["Mp"].max()), -1)
    draw_supports(axes, outline)
    axes.plot(result.sections.x, result.sections.y, "o", color="tab:purple", markersize=7, zorder=5)
    axes.set_title(f"A residual moment, and the sections that fail first ({result.kind})", size=10)
    return figure


def draw_history(best: Optimum) -> Figure:
    violations = best.history.violation
    constrained = bool(np.any(violations > 0))
    figure = new_figure((4.4 * (1 + constrained), 2.8))
    panels = figure.subplots(1, 1 + constrained, squeeze=False)
    panels[0, 0].plot(best.history.value)
    if constrained:
        panels[0, 1].semilogy(np.where(violations > 0, violations, np.nan), ".", color="tab:orange")
    for axes, name in zip(panels[0], ("objective", "violation"), strict=False):
        axes.set(xlabel="iteration", ylabel=name)
        axes.grid(color="0.9")
    return figure

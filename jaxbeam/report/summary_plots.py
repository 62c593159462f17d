"""Envelopes of combinations, influence lines, shakedown, and the course of an optimisation."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.shakedown import Shakedown
from jaxbeam.report.outline import Outline
from jaxbeam.report.plots import DIAGRAMS
from jaxbeam.report.space_plots import draw_space_envelope
from jaxbeam.report.strokes import Samples, draw_diagram, new_panels, sampled
from jaxbeam.report.symbols import draw_supports
from jaxbeam.results.influence import Influence
from jaxbeam.results.state import State
from jaxbeam.studies.optimize.optimum import Optimum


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
    figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
    figure.suptitle(": ".join(filter(None, (result.title, f"influence line of {result.subject}"))), parse_math=False)
    positions = result.samples(60)
    values = np.asarray(result.at(positions))
    for sign, colour in ((1, "tab:blue"), (-1, "tab:orange")):
        axes.fill_between(positions, np.where(sign * values > 0, values, 0), color=colour, alpha=0.3, linewidth=0)
    axes.plot(positions, values, color="0.2", linewidth=1)
    for value, position in jax.device_get((result.max, result.min)):
        if abs(value) > 1e-9 * abs(values).max():
            axes.plot(position, value, "o", color="0.2", markersize=4)
            where, shift = (float(position), float(value)), (0, 6 if value > 0 else -13)
            axes.annotate(
                f"{value:.5g} at {position:.5g}", where, shift, textcoords="offset points", ha="center", size=9
            )
    axes.set_xlabel("position of the force along the path")
    axes.margins(0.04, 0.15)
    axes.grid(color="0.9")
    return figure


def draw_shakedown(result: Shakedown) -> Figure:
    outline, heading = Outline(result.frame), f"shakedown at load factor {result.factor:.6g}"
    figure, (axes,) = new_panels(1, outline, ": ".join(filter(None, (result.title, heading))))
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
    figure, panels = plt.subplots(
        1, 1 + constrained, figsize=(4.4 * (1 + constrained), 2.8), squeeze=False, layout="constrained"
    )
    panels[0, 0].plot(best.history.value)
    if constrained:
        panels[0, 1].semilogy(np.where(violations > 0, violations, np.nan), ".", color="tab:orange")
    for axes, name in zip(panels[0], ("objective", "violation"), strict=False):
        axes.set(xlabel="iteration", ylabel=name)
        axes.grid(color="0.9")
    return figure

"""The loss of stability: frequencies against load, the roots in the complex plane, and the mode."""

import math

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbeam.analyses.stability import Stability
from jaxbeam.errors import ModelError
from jaxbeam.model.frame import has_mass
from jaxbeam.report.outline import Outline
from jaxbeam.report.space_plots import draw_space_mode
from jaxbeam.report.strokes import draw_mode, new_figure
from jaxbeam.report.symbols import draw_loads

_PAST = 1.25  # of the critical factor
_UNSTABLE = "tab:red"


def draw_stability(result: Stability) -> Figure:
    lost, swings = result.kind != "stable", bool(has_mass(jax.device_get(result.problem.frame)))
    if not (lost or swings):
        raise ModelError("there is nothing to plot: the structure is stable, and has no mass.")
    count = 2 * swings + lost

    heading = f"{result.kind} at load factor {result.factor:.6g}" if lost else "stable"
    figure = new_figure((4.7 * count, 4.6), result.title, heading if result.title else heading.capitalize())
    if swings:
        _draw_roots(figure.add_subplot(1, count, 1), figure.add_subplot(1, count, 2), result)
    if lost and result.problem.frame.layout.dimension == 3:
        draw_space_mode(figure.add_subplot(1, count, count, projection="3d"), result.mode, "Mode")
    elif lost:
        axes, outline = figure.add_subplot(1, count, count), Outline(result.problem.frame)
        draw_mode(axes, outline, result.mode, "Mode")
        draw_loads(axes, outline)
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.15)

    return figure


def _draw_roots(curves: Axes, plane: Axes, result: Stability) -> None:
    critical, omega = float(result.searched), float(result.omega)
    if result.kind == "stable" or not critical:
        factors = np.linspace(0, critical if 0 < critical < math.inf else 1.0, 240)
    else:
        # Roots move fastest as they meet, so the samples crowd there.
        near = np.linspace(0, 1, 160) ** 2
        factors = critical * np.concatenate([1 - near[::-1], 1 + (_PAST - 1) * near[1::2]])
    roots = np.asarray(result.roots(factors))
    # Show the modes up to the one after those that take part.
    unloaded = np.unique(abs(np.imag(roots[0])).round(12))
    top = 1.15 * unloaded[min(np.searchsorted(unloaded, omega if math.isfinite(omega) else 0.0) + 1, len(unloaded) - 1)]
    shown, load = (abs(roots) <= top) & (np.imag(roots) >= 0), np.broadcast_to(factors[:, None], roots.shape)
    grows = np.real(roots) > 1e-6 * abs(roots)

    for chosen, colour, label in ((shown & ~grows, "tab:blue", "stable"), (shown & grows, _UNSTABLE, "growing")):
        curves.plot(load[chosen], np.imag(roots)[chosen], ".", color=colour, markersize=3, label=label)
    curves.set(xlabel="load factor", ylabel="frequency ω", ylim=(-0.02 * top, None))
    curves.legend(fontsize=8)
    dots = plane.scatter(np.real(roots)[shown], np.imag(roots)[shown], c=load[shown], s=8)
    plane.axvline(0, color="0.5", linewidth=0.8, zorder=0)
    plane.set(xlabel="Re p, the rate of growth", ylabel="Im p")
    plt.colorbar(dots, ax=plane, label="load factor")
    if math.isfinite(omega):
        curves.plot(critical, omega, "o", color=_UNSTABLE, markerfacecolor="none", markersize=9)
    for axes, title in ((curves, "Frequencies"), (plane, "Roots, for motions that go as exp(pt)")):
        axes.set_title(title, size=10)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)

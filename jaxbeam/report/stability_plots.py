"""The loss of stability: frequencies against load, the roots in the complex plane, and the mode."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float
from matplotlib.axes import Axes

from jaxbeam.analyses.stability import Stability
from jaxbeam.errors import ModelError
from jaxbeam.model.frame import has_mass
from jaxbeam.report.frame_plots import loading_of, mode_panel
from jaxbeam.report.panels import Panel, Sheet, Slot, heading_of

_PAST = 1.25  # of the critical factor
_UNSTABLE = "tab:red"


def stability_sheet(result: Stability, members: Any) -> Sheet:
    lost, swings = result.kind != "stable", bool(has_mass(jax.device_get(result.problem.frame)))
    if not (lost or swings):
        raise ModelError("there is nothing to plot: the structure is stable, and has no mass.")
    locus = functools.cache(lambda: _root_locus(result))
    panels = [
        Panel("frequencies", lambda axes, _: _draw_frequencies(axes, locus(), result)),
        Panel("roots", lambda axes, _: _draw_roots(axes, locus())),
    ] * swings
    if lost:
        panels.append(
            mode_panel("mode", "Mode, and the loads there", result.mode, members, loading_of(result, result.factor))
        )
    heading = f"{result.kind} at load factor {result.factor:.6g}" if lost else "stable"
    return Sheet(heading_of(result.title, heading), [panel._replace(slot=Slot(4.7, 4.4, 3)) for panel in panels])


class _Locus(NamedTuple):
    factors: Float[np.ndarray, " root"]
    roots: Complex[np.ndarray, " root"]


def _root_locus(result: Stability) -> _Locus:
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
    return _Locus(load[shown], roots[shown])


def _draw_frequencies(axes: Axes, locus: _Locus, result: Stability) -> None:
    grows, frequencies = np.real(locus.roots) > 1e-6 * abs(locus.roots), np.imag(locus.roots)
    for chosen, colour, label in ((~grows, "tab:blue", "stable"), (grows, _UNSTABLE, "growing")):
        axes.plot(locus.factors[chosen], frequencies[chosen], ".", color=colour, markersize=3, label=label)
    axes.set(xlabel="load factor", ylabel="frequency ω", ylim=(-0.02 * frequencies.max(initial=0), None))
    axes.legend(fontsize=8)
    if math.isfinite(omega := float(result.omega)):
        axes.plot(float(result.searched), omega, "o", color=_UNSTABLE, markerfacecolor="none", markersize=9)
    _finish(axes, "Frequencies")


def _draw_roots(axes: Axes, locus: _Locus) -> None:
    dots = axes.scatter(np.real(locus.roots), np.imag(locus.roots), c=locus.factors, s=8)
    axes.axvline(0, color="0.5", linewidth=0.8, zorder=0)
    axes.set(xlabel="Re p, the rate of growth", ylabel="Im p")
    axes.figure.colorbar(dots, ax=axes, label="load factor")
    _finish(axes, "Roots, for motions that go as exp(pt)")


def _finish(axes: Axes, title: str) -> None:
    axes.set_title(title, size=10)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)

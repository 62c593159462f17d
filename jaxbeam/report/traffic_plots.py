"""Influence lines, with their place and their train; and the envelopes under traffic."""

import functools
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxbeam.analyses.request import Request, request_of
from jaxbeam.model.fields import name_of
from jaxbeam.model.packing import pack
from jaxbeam.model.route import crossed_members
from jaxbeam.report.canvas import Canvas
from jaxbeam.report.diagrams import FEW
from jaxbeam.report.labels import ESSENTIAL, Labels
from jaxbeam.report.panels import Panel, Sheet, Slot, frame_slot, heading_of
from jaxbeam.report.shapes import draw_frame, draw_names
from jaxbeam.report.wireframe import Wireframe, polyline
from jaxbeam.results.influence import Influence
from jaxbeam.results.moving_load import Bounds, MovingLoad

_PLACE = "tab:purple"
_SIDES = {"max": "tab:blue", "min": "tab:orange"}


class _Route:
    """The members that a load crosses, and the place of the response, if there is one."""

    def __init__(self, request: Request, members: Any) -> None:
        self.wire = wire = Wireframe(pack(request.model), members)
        names, chain = wire.frame.names, crossed_members(request.model, request.options.get("path"))
        self.members, backwards = [names.members.index(name) for name, _ in chain], [int(back) for _, back in chain]
        self.bounds = np.append(0, np.cumsum(wire.lengths[self.members]))
        nodes = [*wire.ends[self.members, backwards], wire.ends[self.members[-1], 1 - backwards[-1]]]
        self.names, of = [names.nodes[node] for node in nodes], request.options.get("of", {})
        self.point, self.position, self.detail = None, None, ""
        if "node" in of:
            self.point = wire.nodes[names.nodes.index(node := name_of(of["node"]))]
            self.position = self.bounds[self.names.index(node)] if node in self.names else None
        elif "member" in of:
            member, at = names.members.index(name_of(of["member"])), float(of["at"])
            self.point, self.detail = wire.point(member, at / wire.lengths[member]), f" at {at:.5g}"
            if member in self.members:
                i = self.members.index(member)
                self.position = self.bounds[i + 1] - at if backwards[i] else self.bounds[i] + at

    def mark(self, axes: Axes) -> None:
        """Name the nodes above a chart, and show the place."""
        chosen = np.unique(np.searchsorted(self.bounds, np.linspace(0, self.bounds[-1], 3 * FEW)[:-1] + 1e-300) - 1)
        ticks = [*chosen[:: 1 + len(chosen) // FEW], len(self.bounds) - 1] if len(self.bounds) > FEW else slice(None)
        for position, name in zip(self.bounds[ticks], np.array(self.names)[ticks], strict=True):
            axes.axvline(position, color="0.75", linewidth=0.7, zorder=0)
            Labels.of(axes).add(str(name), (position, 0), (1, -1), 0.5, color="0.4", size=9)
        if self.position is not None:
            axes.axvline(self.position, color=_PLACE, linestyle="--", linewidth=1)


def influence_sheet(result: Influence, members: Any) -> Sheet:
    route = (request := request_of(result)) and _Route(request, members)
    subject = result.subject + (route.detail if route else "")
    panels = [Panel("line", functools.partial(_draw_line, result, route), Slot(9, 3.8))]

    def draw_place(route: _Route, axes: Axes, _: Any) -> None:
        draw_frame(canvas := Canvas(axes, route.wire), "0.6")
        crossed = route.wire.point(np.array(route.members)[:, None], np.linspace(0, 1, 17))
        canvas.line(polyline(crossed), color="tab:blue", linewidth=2.5)
        canvas.line(np.array([route.point]), "o", color=_PLACE, markersize=8, zorder=5)
        canvas.label(subject, np.array(route.point), route.wire.up, ESSENTIAL, color=_PLACE, size=9)
        if route.wire.shown.sum() <= FEW:
            draw_names(canvas, members=False)
        canvas.finish("The path of the force, and the place of the response")

    if route:
        slot = frame_slot(route.wire)._replace(columns=1)
        panels.append(Panel("place", functools.partial(draw_place, route), slot, "frame", route.wire.is_space))
    return Sheet(heading_of(result.title, f"influence line of {subject}"), panels)


def _draw_line(result: Influence, route: _Route | None, axes: Axes, _: Any) -> None:
    positions, labels = result.samples(60), Labels.of(axes)
    values = np.asarray(result.at(positions))
    for sign, colour in zip((1, -1), _SIDES.values(), strict=True):
        axes.fill_between(positions, np.where(sign * values > 0, values, 0), color=colour, alpha=0.3, linewidth=0)
    axes.plot(positions, values, color="0.2", linewidth=1)
    for value, position in jax.device_get((result.max, result.min)):
        if abs(value) > 1e-9 * abs(values).max():
            axes.plot(position, value, "o", color="0.2", markersize=4)
            labels.add(f"{value:.5g} at {position:.5g}", (position, value), (0, value), ESSENTIAL + 1, size=9)
    if route:
        route.mark(axes)
    if (train := jax.device_get(result.train)) is not None:
        (behind, loads), span = np.asarray(result.axles).T, np.ptp(np.append(values, 0)) or 1.0
        for row, (side, (value, position)) in enumerate(train._asdict().items()):
            if abs(value) <= 1e-9 * span * abs(loads).sum():
                continue
            # Each train stands in a lane of its own, above the line.
            level, colour, at = max(values.max(), 0) + (0.62 - 0.4 * row) * span, _SIDES[side], position - behind
            axes.vlines(at, result.at(at), level, color=colour, linewidth=0.6, linestyle=":")
            axes.plot(at, level + 0 * at, "v-", color=colour, markersize=7, linewidth=1.5)
            for where, load in zip(at, loads, strict=True):
                labels.add(f"{load:.4g}", (where, level), (0, 1), 1.0, color=colour)
            labels.add(
                f"train {side} {value:.5g}",
                (at.mean(), level - 0.04 * span),
                (0, -1),
                ESSENTIAL,
                color=colour,
                weight="bold",
            )
    axes.set_xlabel("position of the force along the path")
    axes.margins(0.04, 0.15)
    axes.grid(axis="y", color="0.9")


def moving_load_sheet(result: MovingLoad, members: Any) -> Sheet:
    positions, route = np.asarray(result.positions), (request := request_of(result)) and _Route(request, members)

    def draw(bounds: Bounds, label: str, sense: int, axes: Axes, _: Any) -> None:
        high, low = np.asarray(bounds)
        axes.fill_between(positions, low, high, color="0.85", linewidth=0)
        for sign, values, colour in zip((1, -1), (high, low), _SIDES.values(), strict=True):
            axes.plot(positions, values, color=colour, linewidth=1.2)
            at = (sign * values).argmax()
            Labels.of(axes).add(f"{values[at]:.5g}", (positions[at], values[at]), (0, sign * sense), ESSENTIAL, size=9)
        axes.axhline(0, color="0.2", linewidth=0.8)
        if route:
            route.mark(axes)
        axes.set(xlabel="position along the path", ylabel=label)
        axes.margins(0.04, 0.15)
        axes.yaxis.set_inverted(sense < 0)
        axes.grid(axis="y", color="0.93")

    moment = Panel("M", functools.partial(draw, result.M, "moment M, sagging down", -1))
    shear = Panel("V", functools.partial(draw, result.V, "shear V", 1))
    return Sheet(heading_of(result.title, "envelopes under the moving load"), [moment, shear])

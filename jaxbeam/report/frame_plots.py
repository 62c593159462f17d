"""The pictures of models, states, envelopes and modes, in a plane or in space. `members` are those to show."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxbeam.analyses.request import request_of
from jaxbeam.model.checks import check_numbers
from jaxbeam.model.loads import actions
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.report.canvas import Canvas
from jaxbeam.report.diagrams import FEW, Band, draw_diagram
from jaxbeam.report.load_arrows import Loading
from jaxbeam.report.motion import Motion
from jaxbeam.report.panels import Panel, Sheet, frame_slot, heading_of
from jaxbeam.report.quantities import STRESSES, Diagram, force_diagrams, stress_diagrams, with_peaks, without_rounding
from jaxbeam.report.shapes import MOST_NAMES, draw_frame, draw_loads, draw_motion, draw_names, draw_surroundings
from jaxbeam.report.wireframe import Wireframe
from jaxbeam.results.modes import Modal
from jaxbeam.results.state import Shape, State
from jaxbeam.results.status import Status

_MOST_CASES = 11  # that are shown without being asked for


def loading_of(result: Any, factor: Any = 1.0) -> Loading:
    request = request_of(result)
    return Loading(request and request.model, float(factor))


def model_sheet(model: Model, members: Any) -> Sheet:
    """Its names, and the loads of each case. A small model with one set of loads has one panel."""
    check_numbers(frame := pack(model))
    wire, acting = Wireframe(frame, members), actions(model.loads, model.supports).values()
    cases = model.cases if len(model.cases) > 1 and all(action.case is not None for action in acting) else ()
    is_apart = bool(cases) or (bool(acting) and wire.shown.sum() > FEW)

    is_crowded = wire.is_space and FEW < wire.shown.sum() <= MOST_NAMES

    def draw_model(axes: Axes, _: Any) -> None:
        draw_frame(canvas := Canvas(axes, wire))
        draw_names(canvas, members=not is_crowded)
        heading = "Nodes" if is_crowded else "Nodes and members"
        canvas.finish(heading if is_apart else draw_loads(canvas, Loading(model)).strip())

    def draw_members(axes: Axes, _: Any) -> None:
        draw_frame(canvas := Canvas(axes, wire), "0.6")
        draw_names(canvas, members=True, nodes=False)
        canvas.finish("Members")

    def draw_case(case: str | None, axes: Axes, _: Any) -> None:
        draw_frame(canvas := Canvas(axes, wire), "0.5")
        canvas.finish(
            ("Loads" if case is None else f"Load case {case}") + draw_loads(canvas, Loading(model, case=case))
        )

    panel = functools.partial(Panel, slot=frame_slot(wire), kind="frame", in_space=wire.is_space)
    panels = [panel("model", draw_model), panel("members", draw_members, is_usual=is_crowded)]
    panels.append(panel("loads", functools.partial(draw_case, None), is_usual=is_apart and not cases))
    for i, case in enumerate(model.cases):
        panels.append(panel(case, functools.partial(draw_case, case), is_usual=i < _MOST_CASES and bool(cases)))
    return Sheet(model.title, panels)


def state_sheet(state: Shape, members: Any) -> Sheet:
    unstable = " (unstable state)" * (int(state.status) == Status.UNSTABLE)
    loading = loading_of(state, getattr(state, "factor", 1.0)) if isinstance(state, State) else None
    return Sheet((state.title + unstable).strip(), state_panels({"": state}, members, loading))


def state_panels(states: Mapping[str, Shape], members: Any, loading: Loading | None = None) -> list[Panel]:
    """Each diagram spans the values of all the states. The shape is that of the state that moves most."""
    first = next(iter(states.values()))
    wire = Wireframe(first.frame, members)
    samples = wire.samples(max(int(state.fields.detail) for state in states.values()))
    every = without_rounding(wire, [wire.values(state, samples) for state in states.values()])
    stresses = functools.cache(lambda: [wire.stresses(state, samples) for state in states.values()])

    def draw_shape(axes: Axes, scale: float | None) -> None:
        motions = {name: Motion(wire, samples, values) for name, values in zip(states, every, strict=True)}
        name, motion = max(motions.items(), key=lambda item: item[1].largest)
        scale = motion.magnification(is_real=isinstance(first, State)) if scale is None else scale
        draw_motion(canvas := Canvas(axes, wire), motion, scale)
        remark = draw_loads(canvas, loading) if loading and not (wire.is_space and wire.shown.sum() > FEW) else ""
        magnified = "to scale" if scale == 1 else f"displacements × {scale:g}"
        magnified += f"\nticks show twist × {motion.twist_magnification:g}" * bool(motion.twisting.any())
        canvas.finish(f"Deflected shape{f' under {name}' * bool(name)}, {magnified}{remark}")

    def draw(key: str, diagram: Diagram, axes: Axes, scale: float | None) -> None:
        if key in STRESSES:
            values = np.array([each[key] for each in stresses()])
        else:
            values = np.array([with_peaks(key, samples, *pair) for pair in zip(states.values(), every, strict=True)])
        draw_diagram(canvas := Canvas(axes, wire), samples, Band(values.min(0), values.max(0)), diagram, scale)
        if not wire.shown.all():
            draw_surroundings(canvas)
        canvas.finish(diagram.title + f"\n{values.min():.4g} to {values.max():.4g}" * wire.is_space)

    panel = functools.partial(Panel, slot=frame_slot(wire), in_space=wire.is_space)
    panels = [panel("shape", draw_shape, kind="shape", is_usual=wire.is_space or len(states) == 1)]
    for key, diagram in (force_diagrams(wire) | (stress_diagrams(wire) if isinstance(first, State) else {})).items():
        is_usual = key not in STRESSES and (not wire.is_space or any(values[key].any() for values in every))
        panels.append(panel(key, functools.partial(draw, key, diagram), kind="diagram", is_usual=is_usual))
    return panels


def mode_panel(name: str, title: str, mode: Shape, members: Any, loading: Loading | None = None) -> Panel:
    wire = Wireframe(mode.frame, members)

    def draw(axes: Axes, scale: float | None) -> None:
        samples = wire.samples(int(mode.fields.detail))
        motion = Motion(wire, samples, wire.values(mode, samples))
        draw_motion(
            canvas := Canvas(axes, wire), motion, motion.magnification(is_real=False) if scale is None else scale
        )
        remark = draw_loads(canvas, loading) if loading and wire.shown.sum() <= FEW else ""
        canvas.finish(title + (f"\n{motion.description()}" if wire.is_space else remark))

    return Panel(name, draw, frame_slot(wire), "shape", wire.is_space)


def modes_sheet(result: Modal, members: Any) -> Sheet:
    (heading, rows), panels = result.table(), []
    for number, (mode, row) in enumerate(zip(result.modes, rows, strict=True), 1):
        title = f"Mode {number}: " + ", ".join(f"{key} {value:.5g}" for key, value in row.items())
        panels.append(mode_panel(f"mode {number}", title, mode, members))
    return Sheet(heading_of(result.title, heading), panels)

"""Models, deflected shapes with their diagrams, and modes."""

import numpy as np
from matplotlib.figure import Figure

from jaxbeam.model.checks import check_numbers
from jaxbeam.model.model import Model
from jaxbeam.model.packing import pack
from jaxbeam.report.outline import Outline
from jaxbeam.report.strokes import HEIGHT, Samples, draw_diagram, draw_shape, new_panels, sampled
from jaxbeam.report.symbols import draw_loads
from jaxbeam.results.modes import Modal
from jaxbeam.results.state import Shape, State
from jaxbeam.results.status import Status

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
    diagrams = [
        *DIAGRAMS,
        *(
            [_PRESSURE]
            if np.any(outline.frame.members["foundation"] + outline.frame.members["foundation_shear"])
            else []
        ),
    ]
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
    figure, panels = new_panels(len(modes), outline, ": ".join(filter(None, (result.title, heading))))
    for number, (axes, mode, row) in enumerate(zip(panels, modes, rows, strict=True), 1):
        samples, values = sampled(mode, outline)
        draw_shape(axes, outline, samples, HEIGHT * outline.size * (values["ux"] + 1j * values["uy"]))
        axes.set_title(f"Mode {number}: " + ", ".join(f"{key} {value:.5g}" for key, value in row.items()), size=10)
    return figure

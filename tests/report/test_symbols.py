import numpy as np
import pytest
from frames import draw, everything
from matplotlib.figure import Figure

from jaxbeam.model.packing import pack
from jaxbeam.report.outline import Outline
from jaxbeam.report.symbols import draw_loads, draw_supports


def test_members_end_at_their_nodes_and_loads_are_labelled():
    model = everything(draw(0))
    outline, axes = Outline(pack(model)), Figure().subplots()
    assert outline.point(np.arange(5), 1.0) == pytest.approx(outline.nodes[outline.ends[:, 1]])
    draw_supports(axes, outline)
    draw_loads(axes, outline)
    labels = {label.get_text() for label in axes.texts}
    for load in model.loads[:5]:
        assert {f"{np.hypot(load.fx, load.fy):.4g}", f"{abs(load.mz):.4g}"} <= labels

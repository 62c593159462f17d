"""What the pictures show, and that their labels can be read."""

import dataclasses
import itertools

import frames
import matplotlib.pyplot as plt
import numpy as np
import pytest
from mpl_toolkits.mplot3d import proj3d

import jaxbeam as jb

SECTION = jb.Section(1, 1e4, 1, G=0.4, J=1e-3, Iy=0.5, Mp=1, density=0.0)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def labels(axes):
    return [text.get_text() for text in axes.texts if text.get_visible()]


def assert_apart(figure):
    figure.canvas.draw()
    for axes in figure.axes:
        boxes = [
            text.get_window_extent() for text in (*axes.texts, axes.title) if text.get_visible() and text.get_text()
        ]
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def gable(*loads):
    nodes = {"A": (0, 0), "B": (0, 6), "C": (10, 7.5), "D": (20, 6), "E": (20, 0)}
    members = {name: jb.Member(*name, jb.Section(2e8, 0.01, 3e-4, Mp=400)) for name in ("AB", "BC", "CD", "DE")}
    snow = [jb.LineLoad(name, qy=-6, projected=True) for name in ("BC", "CD")]
    return jb.Model(nodes, members, {"A": "pinned", "E": "pinned"}, [*snow, *loads])


def test_labels_keep_apart_at_any_size_and_the_sagging_moment_is_one_of_them():
    state = jb.linear(gable(jb.NodalLoad("B", fx=3, fy=-4)))
    figure, sagging = state.plot(), max(float(state.members[name].max.M) for name in ("BC", "CD"))
    for size in (None, (6, 4)):
        figure.set_size_inches(size or figure.get_size_inches())
        assert_apart(figure)
        assert f"{sagging:.4g}" in labels(figure.axes[3])
    assert_apart(frames.office().plot())


def test_the_panels_of_a_beam_line_up():
    members, loads = {"AB": jb.Member("A", "B", SECTION)}, [jb.LineLoad("AB", qy=-10.0)]
    figure = jb.linear(jb.Model({"A": (0, 0), "B": (6, 0)}, members, {"A": "fixed", "B": "roller"}, loads)).plot()
    ends = np.array([axes.transData.transform([(0, 0), (6, 0)])[:, 0] for axes in figure.axes])
    assert len(ends) == 4 and np.ptp(ends, axis=0).max() < 1


def test_loads_have_the_sizes_that_were_given():
    assert {"6 projected", "3", "4"} <= set(labels(gable(jb.NodalLoad("B", fx=3, fy=-4)).plot().axes[0]))
    portal = frames.haunched_portal()
    assert labels(portal.plot("heat").axes[0]) == ["ΔT 30"]
    assert portal.plot("dead").axes[0].get_title().endswith("self-weight, gy = -9.81")
    angle = jb.Section.angle(0.1, 0.06, 0.01, 1.0, G=1.0, as_drawn=True)
    model = cantilever((1, 0, 0), [jb.LineLoad("AB", qy=-7, local=True)], angle)
    assert set(labels(model.plot("loads").axes[0])) == {"7", *"xyz"}


def test_a_picture_at_collapse_has_the_loads_at_collapse():
    loads = [jb.NodalLoad("B", fy=-0.25), jb.NodalLoad("B", fx=7, constant=True)]
    model = jb.Model({"A": (0, 0), "B": (2, 0)}, {"AB": jb.Member("A", "B", SECTION)}, {"A": "fixed"}, loads)
    result = jb.collapse(model)
    assert {"0.5", "7"} <= set(labels(result.plot("mechanism").axes[0]))
    assert repr(result) == "<Collapse: OK>"


def test_an_influence_line_shows_its_place_and_its_train():
    model = jb.Model({"A": (0, 0), "B": (8, 0)}, {"AB": jb.Member("A", "B", SECTION)}, {"A": "pinned", "B": "roller"})
    line, place = jb.influence(model, of={"member": "AB", "at": 2, "value": "M"}, axles=[(0, 10), (1, 20)]).plot().axes
    assert {"train max 42.5", "10", "20"} <= set(labels(line)) and "M in AB at 2" in labels(place)
    (axles,) = (each for each in line.lines if each.get_marker() == "v")
    assert axles.get_xdata() == pytest.approx([3, 2])


def test_a_path_that_a_settlement_drives_has_its_reaction_against_it():
    """The toggle's apex is pushed through, and the closed form is that of two bars."""
    model = frames.truss_toggle(0.0, 0.3)
    model = dataclasses.replace(model, supports=model.supports | {"B": jb.Support("uy", settle={"uy": -1.0})}, loads=[])
    path = jb.equilibrium_path(model, until={"factor": 0.2})
    height = 0.3 + path.displacement("B").uy
    force = 2 * height * (1 / np.hypot(1, height) - 1 / np.hypot(1, 0.3))
    assert len(height) == len(path.states) > 2
    assert path.states.reaction("B").fy == pytest.approx(-force, abs=1e-8)
    axes = path.plot("curve").axes[0]
    assert (axes.get_xlabel()[:8], axes.get_ylabel()[:8]) == ("−uy of B", "−fy at B")
    assert axes.lines[0].get_xydata()[-1] == pytest.approx([0.2, force[-1]])
    table = path.to_dataframe()
    assert table["B.fy"].to_numpy() == pytest.approx(-force, abs=1e-8)
    assert path.to_dataframe("reactions").loc[(len(table) - 1, "B"), "fy"] == pytest.approx(-force[-1])


def test_one_diagram_on_the_users_axes_with_a_scale_and_some_members():
    state, (figure, axes) = jb.linear(gable()), plt.subplots()
    assert state.plot("M", ax=axes, scale=0.01, members=["AB"]) is axes
    assert plt.get_fignums() == [figure.number]
    drawn = np.vstack([path.vertices for path in axes.collections[0].get_paths()])
    assert (drawn[:, 0].min(), drawn[:, 1].max()) == pytest.approx((0.01 * float(state.members["AB"].end.M), 6))
    moved = state.plot("shape", scale=20, members="BC").axes[0].lines[1].get_xydata()[-1]
    assert moved == pytest.approx([10, 7.5 + 20 * float(state.displacement("C").uy)])
    assert len(state.plot(["N", "M"]).axes) == 2
    for options, words in (
        ({"diagram": "m"}, 'Did you mean "M"'),
        ({"members": ["ab"]}, 'Did you mean "AB"'),
        ({"diagram": ["N", "M"], "ax": axes}, "one diagram"),
        ({"scale": "big"}, "finite number"),
    ):
        with pytest.raises(jb.ModelError, match=words):
            state.plot(**options)


def cantilever(tip, loads, section=SECTION, up=None):
    return jb.Model({"A": (0, 0, 0), "B": tip}, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"}, loads, up=up)


@pytest.mark.parametrize(
    ("model", "up"),
    [
        (cantilever((1, 0, 0), [], up="z"), (0, 0, 1)),
        (cantilever((1, 0, 0), [], up="y"), (0, 1, 0)),
        (cantilever((0, 1, 0), [jb.Gravity(gz=9.81)], dataclasses.replace(SECTION, density=1.0)), (0, 0, -1)),
        (cantilever((0, 0, 1), []), (0, 0, 1)),
        (cantilever((1, 1, 0), [jb.NodalLoad("B", fz=-1)]), (0, 0, 1)),
    ],
)
def test_a_space_frame_stands_up(model, up):
    axes = model.plot().axes[0]
    foot, head = (np.array(proj3d.proj_transform(*point, axes.get_proj())[:2]) for point in ((0, 0, 0), up))
    assert head[0] == pytest.approx(foot[0], abs=1e-12) and head[1] > foot[1]


def test_diagrams_that_are_zero_are_left_out_and_so_is_a_twist_that_does_not_matter():
    def titles(**load):
        return [axes.get_title() for axes in jb.linear(cantilever((1, 0, 0), [jb.NodalLoad("B", **load)])).plot().axes]

    shape, *diagrams = titles(fy=-1)
    assert "twist" not in shape and [title.partition(",")[0] for title in diagrams] == ["Shear V", "Moment M"]
    assert "twist" in titles(fy=-1, mx=0.1)[0]
    _, flat = plt.subplots()
    assert "-1" in labels(jb.linear(cantilever((1, 0, 0), [jb.NodalLoad("B", fy=-1)])).plot("M", ax=flat))

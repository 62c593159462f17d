"""Models and results in Jupyter. The notebooks show the other kinds of result."""

import dataclasses

import frames
import jax
import matplotlib.pyplot as plt
import numpy as np
from IPython.core.formatters import DisplayFormatter

import jaxbeam as jb


def shown(item):
    return DisplayFormatter().format(item)[0]


def test_a_model_has_tables_and_a_picture_and_its_names_stay_text():
    open_figures = plt.get_fignums()
    model = jb.Model(
        nodes={"<b>": (0, 0), "$x^$": (2.5, 0)},
        members={"m": jb.Member("<b>", "$x^$", jb.Section(E=7, A=1, I=1))},
        supports={"<b>": "fixed"},
        loads=[jb.LineLoad("m", qy=(0, -3))],
        title="<script>",
    )
    html, text = (shown(model)[f"text/{kind}"] for kind in ("html", "plain"))
    assert "data:image/png" in html
    assert ">2.5</td>" in html
    assert "<b>" not in html
    assert "<script>" not in html
    assert ["1", "m", "0,", "-3"] in [line.split() for line in text.splitlines()]
    assert plt.get_fignums() == open_figures


def test_an_invalid_model_shows_its_error_beside_its_tables():
    html = shown(frames.cantilever(EI=-1.0))["text/html"]
    assert "I must be positive" in html
    assert "<table" in html


def test_a_failure_and_a_batch_show_their_statuses():
    failed = jb.Buckling(np.array(jb.Status.MECHANISM), None, np.array([np.nan]))
    assert "is a mechanism" in shown(failed)["text/html"]
    batch = dataclasses.replace(failed, status=np.array([0, 3, 0]))
    assert ["OK", "2"] in [line.split() for line in shown(batch)["text/plain"].splitlines()]


def test_print_gives_a_few_lines_whatever_it_is_given():
    state = jb.linear(dataclasses.replace(frames.cantilever(), loads=[jb.NodalLoad("B", fy=-2)]))
    lines = [line.split() for line in str(state).splitlines()]
    assert len(lines) < 12 and ["M", "0", "-2", "AB", "at", "A"] in lines
    assert repr(state) == "<State: OK>"
    assert str(frames.office()).startswith("Office: a space frame of 48 nodes, 93 members")
    assert "A batch of State" in str(jax.tree.map(lambda a: np.stack([a, a]), state))
    seen = []
    jax.make_jaxpr(lambda status: seen.append(str(dataclasses.replace(state, status=status))))(0)
    assert seen == ["<State, traced>"]


def test_a_traced_model_falls_back_on_its_repr():
    seen = []
    jax.make_jaxpr(lambda EI: seen.extend(shown(frames.cantilever(EI=EI))))(1.0)
    assert seen == ["text/plain"]


def test_pictures_label_nodes_by_their_names():
    section = jb.Section(1, 1, 1, G=1, J=1, Iy=1)
    for tip in ((1, 0), (1, 0, 0)):
        nodes = {"root": (0,) * len(tip), "tip": tip}
        model = jb.Model(nodes, {"arm": jb.Member("root", "tip", section)}, {"root": "fixed"})
        figure = model.plot()
        assert {text.get_text() for text in figure.axes[0].texts} - set("xyz") == {*nodes, "arm"}
        plt.close(figure)

"""The interactive view, in a real browser if there is one on the PATH."""

import base64
import dataclasses
import json
import os
import re
import shutil
import sys

import frames
import numpy as np
import pytest

import jaxbeam as jb
from jaxbeam.cli import main

BROWSER = os.environ.get("JAXBEAM_BROWSER") or next(
    filter(None, map(shutil.which, ("chromium", "google-chrome"))), None
)
FLAGS = "--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"
NAME = "</script><b>x</b> &amp; <img src=x onerror=alert(1)>"


def beam(roll=0.0):
    members = {NAME: jb.Member("A", "B", jb.Section.i_beam(0.4, 0.1, 0.01, 0.01, 2e8, G=8e7), roll=roll)}
    loads = [jb.NodalLoad("B", fy=-3, case="tip")]
    combinations = {"down": {"tip": 1}, NAME: {"tip": -2}}
    return jb.Model({"A": (0, 0, 0), "B": (2, 0, 0)}, members, {"A": "fixed"}, loads, None, NAME, combinations, "y")


@pytest.fixture(scope="module")
def browser():
    if BROWSER is None:
        pytest.skip("there is no Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER, args=[*FLAGS.split(), "--enable-unsafe-swiftshader"])


@pytest.fixture
def opened(browser, tmp_path):
    """It also checks that the page has no error, opens no dialogue and asks for nothing."""
    page, faults = browser.new_page(viewport={"width": 900, "height": 600}), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
    page.on("request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or faults.append(request))

    def show(item):
        item.view(tmp_path / "view.html")
        page.goto((tmp_path / "view.html").as_uri())
        page.wait_for_selector("canvas")
        return page

    yield show
    page.close()
    assert not faults


def extent(page, name, axis):
    axis = next(its for its in "xyz" if page.evaluate(f"plot.layout.scene.{its}axis.title.text") == axis)
    script = "([name, axis]) => plot.data.filter(t => t.name == name).flatMap(t => [...t[axis]]).filter(isFinite)"
    values = page.evaluate(script, [name, axis])
    return min(values), max(values)


def test_choices_hovering_and_turning(opened):
    page = opened(jb.combinations(beam(), jb.linear))
    assert page.inner_text("#title") == page.title() == NAME
    assert page.locator("#state option").all_inner_texts() == ["down", NAME, "envelope"]
    page.select_option("#diagram", "M")
    assert f"from -6 in {NAME}" in page.inner_text("#status")
    page.select_option("#state", "2")
    page.fill("#scale", "0.1")
    page.press("#scale", "Enter")
    assert extent(page, "M", "y") == pytest.approx((-1.2, 0.6))
    page.select_option("#state", "0")
    page.select_option("#diagram", "frame")
    page.select_option("#colour", "stress")
    page.uncheck("#loads")
    # The flanges' faces are 0.205 from the axis, and their centre lines 0.2.
    stress = page.evaluate("plot.layout.coloraxis.cmax")
    assert stress == pytest.approx(6 * 0.2 / (0.01 * 0.4**3 / 12 + 2e-3 * 0.04), rel=0.03)

    box = page.locator("#plot canvas").first.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x - 20, y - 20)
    page.mouse.move(x, y, steps=5)
    page.wait_for_selector(".hovertext")
    assert NAME in (text := page.locator(".hovertext").text_content()) and "V = 3" in text
    before = page.evaluate("plot.layout.scene.camera.eye")
    # For half a second after each drawing, Plotly's turntable ignores the mouse.
    for _ in range(50):
        page.mouse.down()
        page.mouse.move(x + 40, y, steps=5)
        page.mouse.up()
        page.mouse.move(x, y)
        if abs(page.evaluate("plot._fullLayout.scene._scene.getCamera().eye.x") - before["x"]) > 0.3:
            break
    page.uncheck("#names")
    after = page.evaluate("plot.layout.scene.camera.eye")
    assert abs(after["x"] - before["x"]) > 0.1 and after["z"] == pytest.approx(before["z"])


def test_a_member_that_lies_flat_is_drawn_flat(opened):
    for roll, depth, width in ((0.0, "y", "z"), (np.pi / 2, "z", "y")):
        page = opened(beam(roll))
        assert extent(page, "sections", depth) == pytest.approx((-0.2, 0.2), abs=1e-6)
        assert extent(page, "sections", width) == pytest.approx((-0.05, 0.05), abs=1e-6)


@pytest.mark.slow
def test_ten_thousand_members(opened):
    model = frames.office((10, 10), 30)
    page = opened(jb.combinations(model, jb.linear))
    page.select_option("#diagram", "N")
    page.check("#sections")
    assert len(model.members) > 10_000 and extent(page, "sections", "y")[1] == pytest.approx(105.175)


def test_the_page_holds_the_values_and_names_cannot_leave_their_place(tmp_path):
    model = dataclasses.replace(beam().combined("down"), title=NAME)
    jb.save(model, file := tmp_path / "beam.toml")
    file.write_text(file.read_text() + '\n[analysis]\ntype = "linear"\n')
    assert main(["run", str(file), "--view", str(tmp_path / "out.html")]) == 0
    html = (tmp_path / "out.html").read_text("utf-8")
    assert NAME not in html and "<script src" not in html
    scene = json.loads(re.search(r'id="scene">(.*?)</script>', html)[1])
    moments = np.frombuffer(base64.b64decode(scene["states"][0]["fields"]["M"]["float32"]), "<f4")
    assert scene["members"] == [NAME] and moments == pytest.approx(np.linspace(-6, 0, len(moments)), abs=1e-5)
    assert model.view()._repr_html_().startswith("<iframe sandbox")


def test_without_plotly_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(jb.JaxbeamError, match=r"jaxbeam\[view\]"):
        beam().view()

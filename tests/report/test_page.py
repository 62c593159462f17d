"""The HTML report, and the checks in it."""

import dataclasses
import html.parser
import re
from pathlib import Path

import frames
import pytest

import jaxbeam as jb
from jaxbeam.cli import main
from jaxbeam.files.model_file import Request
from jaxbeam.report.balance import balance
from jaxbeam.report.checks import check_parts

EXAMPLES = Path(__file__).parents[2] / "examples"
NAME = "<script>$\\oops$ & 梁"
MODEL = f"""title = '"><img src=x onerror=alert(1)>'
nodes = {{ '{NAME}' = [0, 0], B = [2, 0] }}
members.'</td>' = {{ start = '{NAME}', end = "B", section = {{ E = 1, A = 1e4, I = 1 }} }}
supports.'{NAME}' = "fixed"
loads = [{{ member = '</td>', qy = -3 }}]
analysis.type = "linear"
"""


class Page(html.parser.HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(file.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def figure(self, name):
        return float(re.search(rf"{name}: (\S+)\. ", " ".join(self.texts))[1])


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_page_stands_alone_and_names_stay_text(tmp_path):
    (tmp_path / "model.toml").write_text(MODEL, "utf-8")
    assert main(["run", str(tmp_path / "model.toml"), "--report", str(tmp_path / "out.html")]) == 0
    page = Page(tmp_path / "out.html")
    assert "script" not in page.tags
    assert [link[:14] for link in page.links if link[0] != "#"] == ["data:image/png"] * 2
    assert {NAME, "</td>", '"><img src=x onerror=alert(1)>'} <= set(page.texts)
    # The tip falls by q L⁴/8EI, and the loads have the moment q L²/2.
    assert page.texts[page.texts.index("loads") + 1 :][:3] == ["0", "-6", "-6"]
    assert page.figure("Equilibrium residual") < 1e-13
    assert page.figure("Error estimate") < 1e-12


def test_the_checks_notice_a_wrong_result():
    model = jb.Model(
        {"A": (0, 0), "B": (2, 0)},
        {"AB": jb.Member("A", "B", jb.Section(1, 1e4, 1))},
        {"A": "fixed"},
        [jb.LineLoad("AB", qy=-3)],
    )
    state = jb.linear(model)
    spoiled = dataclasses.replace(state, node_reactions=1.01 * state.node_reactions)
    words = " ".join(part for part in check_parts(Request(model, "linear", {}), spoiled) if isinstance(part, str))
    assert "Equilibrium residual: 5.0e-03" in words
    assert "Error estimate: 9.9e-03" in words


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "second_order", "large_displacement"])
def test_a_frame_with_every_feature_balances_and_splits(name):
    analysis = Request(frames.engineered(), name, {})
    state = analysis.solve()
    assert balance(state, name).residual < 1e-8
    assert float(re.search(r"Error estimate: (\S+)\. ", str(check_parts(analysis, state)))[1]) < 1e-7


@pytest.mark.exhaustive
@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("*.toml")), ids=lambda file: file.stem)
def test_every_example_has_a_report_whose_checks_hold(file, tmp_path):
    assert main(["run", str(file), "--report", str(tmp_path / "out.html")]) == 0
    page = Page(tmp_path / "out.html")
    assert page.figure("Equilibrium residual") < 1e-7
    assert page.figure("Error estimate") < 1e-6

"""The HTML report, and the checks in it."""

import dataclasses
import html.parser
import re
from pathlib import Path

import frames
import jax
import pytest

import jaxbeam as jb
from jaxbeam.analyses.request import Request
from jaxbeam.cli import main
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
        self.tables = []
        self.feed(file.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.tables += [[]] * (tag == "table")
        self._in_cell = tag in ("td", "th", "small")
        if tag == "tr":
            self.tables[-1] = [*self.tables[-1], []]
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)
        if self.tables and self._in_cell:
            self.tables[-1][-1][-1] += data

    def rows(self, *headers):
        """Of the first table that has these columns, by the first cell of each."""
        header, *rows = next(table for table in self.tables if set(headers) <= set(table[0]))
        return {row[0]: dict(zip(header, row, strict=True)) for row in rows}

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


def test_a_report_from_python_leads_with_what_governs_and_holds_the_whole_model(tmp_path):
    section = jb.Section.rectangle(0.2, 0.5, 3e7, expansion=1.25e-5)
    loads = [jb.LineLoad("AB", qy=(0, -9), case="fill"), jb.Temperature("AB", uniform=20, case="heat")]
    combinations = {"full": {"fill": 2.0}, "warm": {"fill": 1.0, "heat": 1.0}}
    nodes, supports = {"A": (0, 0), "B": (3, 0)}, {"A": "pinned", "B": "roller"}
    model = jb.Model(nodes, {"AB": jb.Member("A", "B", section)}, supports, loads, combinations=combinations)
    jb.combinations(model, jb.linear).report(tmp_path / "out.html", units={"force": "kN", "length": "m"})
    page = Page(tmp_path / "out.html")
    # Under a triangular load the moment is greatest at L/√3, where it is q L²/9√3.
    assert page.tables[0][2][:4] == ["M [kN·m]", f"{18 / 3**0.5:.6g}", "AB, s = 1.732", "full"]
    (given,) = page.rows("shape", "E [kN/m²]").values()
    assert [given[key] for key in ("shape", "depth [m]", "expansion [1/K]")] == ["rectangle", "0.5", "1.25e-05"]
    assert page.rows("qy [kN/m]")["1"]["qy [kN/m]"] == "0, -9"
    assert "I [m⁴]" in str(page.tables) and "wagner" not in str(page.tables)
    (tmp_path / "again.toml").write_text(next(text for text in page.texts if "[members]" in text))
    assert jb.load(tmp_path / "again.toml") == model


def test_a_result_that_has_lost_its_model_says_so(tmp_path):
    with pytest.raises(jb.ModelError, match="outside any transform"):
        jax.tree.map(lambda a: a, jb.linear(frames.cantilever())).report(tmp_path / "out.html")


def test_second_order_balances_moments_and_notices_a_first_order_one():
    section, loads = jb.Section(1, 50, 1), [jb.NodalLoad("B", fx=0.05, fy=-1)]
    model = jb.Model({"A": (0, 0), "B": (0, 1)}, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"}, loads)
    found = balance(jb.second_order(model), "second_order")
    # The post shortens by P/EA, which the theory leaves out of the lever of the force across it.
    assert found.residual < 1e-13 and found.left_out[5] == pytest.approx(-0.05 / 50)
    assert balance(jb.linear(model), "second_order").residual > 1e-3


def test_in_space_what_is_left_of_the_moments_is_of_the_second_degree():
    model = jb.load(EXAMPLES / "space_bracket.toml")
    great, small = (balance(jb.second_order(model.weighted(lambda _, k=k: k)), "second_order") for k in (0.1, 0.01))
    assert great.residual / small.residual == pytest.approx(100, rel=0.01)


def test_the_checks_notice_a_wrong_result():
    model = jb.Model(
        {"A": (0, 0), "B": (2, 0)},
        {"AB": jb.Member("A", "B", jb.Section(1, 1e4, 1))},
        {"A": "fixed"},
        [jb.LineLoad("AB", qy=-3)],
    )
    state = jb.linear(model)
    spoiled = dataclasses.replace(state, node_reactions=1.01 * state.node_reactions)
    words = " ".join(part for part in check_parts(Request(model, jb.linear, {}), spoiled) if isinstance(part, str))
    assert "Equilibrium residual: 5.0e-03" in words
    assert "Error estimate: 9.9e-03" in words


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "second_order", "large_displacement"])
def test_a_frame_with_every_feature_balances_and_splits(name):
    analysis = Request(frames.engineered(), getattr(jb, name), {})
    state = analysis.solve()
    assert balance(state, name).residual < 1e-8
    assert float(re.search(r"Error estimate: (\S+)\. ", str(check_parts(analysis, state)))[1]) < 1e-7


@pytest.mark.exhaustive
@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("*.toml")), ids=lambda file: file.stem)
def test_every_example_has_a_report_whose_checks_hold(file, tmp_path):
    assert main(["run", str(file), "--report", str(tmp_path / "out.html")]) == 0
    page = Page(tmp_path / "out.html")
    assert file.stem == "shaken_frame" or page.figure("Equilibrium residual") < 1e-7  # a history has none
    assert page.figure("Error estimate") < 1e-6

"""Units in model files, and the files' forms of the engineer's features."""

import math

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxbeam as jb
from jaxbeam.files.model_file import ModelFile
from jaxbeam.files.units import Dimension, Units

TEXT = """
units = { force = "kN", length = "cm" }
parameters = { span = "6 m" }
nodes = { A = [0, 0], B = ["$span", "-$span"], C = ["1 ft", 0] }
masses.B = "2 t"
[sections]
s = { E = "210 GPa", A = { taper = ["5400 mm2", 40] }, I = "8.4e-5 m^4", As = "20 cm²", G = "81 kN/mm**2", density = "7850 kg/m3", expansion = "1e-5 /degF", depth = "0.3 m", Mp = "2 kNm" }
[members]
AB = { start = "A", end = "B", section = "s", arc = "215 deg", springs = { end = "1 kN*m/deg" } }
CA = { start = "C", end = "A", section = "s", foundation = "3 MPa", tensionless = true }
[supports]
A = { fix = "ux", one_way = "+uy", springs = { uy = "5 kN/mm", rz = "2 N m" }, settle = { uy = "-4 mm" }, case = "g" }
[[loads]]
gy = "-9.81 m/s^2"
case = "g"
[[loads]]
member = "AB"
uniform = ["18 degF", 5]
difference = "20 °C"
case = "t"
[[loads]]
member = "CA"
qy = "-2 kN/m"
mz = "3 kN*m/m"
projected = true
case = "t"
[combinations]
one = { g = 1.35, t = 1 }
[analysis]
type = "influence"
of = { member = "AB", at = "1 m", value = "M" }
axles = [["0 m", "1 MN"], ["2 m", 50]]
"""  # noqa: E501
SECTION = jb.Section(21000, jb.Taper(54, 40), 8400, As=20, G=8100, density=7.85e-8, expansion=1.8e-5, depth=30, Mp=200)
MODEL = jb.Model(
    nodes={"A": (0, 0), "B": (600, -600), "C": (30.48, 0)},
    members={
        "AB": jb.Member("A", "B", SECTION, arc=math.radians(215), springs={"end": math.degrees(100)}),
        "CA": jb.Member("C", "A", SECTION, foundation=0.3, tensionless=True),
    },
    supports={"A": jb.Support("ux", one_way="+uy", springs={"uy": 50, "rz": 0.2}, settle={"uy": -0.4}, case="g")},
    loads=[
        jb.Gravity(gy=-981, case="g"),
        jb.Temperature("AB", uniform=(10, 5), difference=(20, 20), case="t"),
        jb.LineLoad("CA", qy=(-0.02, -0.02), mz=(3, 3), projected=True, case="t"),
    ],
    masses={"B": 0.02},
    combinations={"one": {"g": 1.35, "t": 1}},
)


def read(tmp_path, text):
    (tmp_path / "model.toml").write_text(text, "utf-8")
    return ModelFile(tmp_path / "model.toml").build({})


def test_numbers_are_converted_to_the_files_units(tmp_path):
    model, options = read(tmp_path, TEXT)
    assert eqx.tree_equal(*(jax.tree.map(np.asarray, own) for own in (model, MODEL)), rtol=1e-12)
    assert options["of"]["at"] == pytest.approx(100)
    np.testing.assert_allclose(options["axles"], [[0, 1000], [200, 50]])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("210 GPa", "210 kN", r'section "s": E: "210 kN" has the wrong dimension. It must be force × length\^-2'),
        ("215 deg", "215 percent", 'member "AB": arc: .* It must be an angle'),
        ("20 °C", "20 deg", "load 2 .*difference: .* must be temperature"),
        ("-4 mm", "-4 deg", 'support at "A": settle: uy: '),
        ("6 m", "6 kg", "nodes.B: .*wrong dimension"),
        ('at = "1 m"', 'at = "1 s"', "analysis: of.at"),
        ("210 GPa", "210 gigapascale", "not a unit that Pint knows"),
        ("210 GPa", "2 Pa**9**9**9", "not a unit"),
        ("210 GPa", "2,10 GPa", "E must be a number"),
        ('units = { force = "kN", length = "cm" }', "", r"needs a \[units\] table"),
        ('force = "kN"', 'force = "kg"', "not a unit of force"),
        ('force = "kN"', 'force = "kN", mass = "kg"', "such as mass, follow"),
        ('{ taper = ["5400 mm2", 40] }', "[54, 40]", "taper = "),
    ],
)
def test_bad_units(tmp_path, old, new, words):
    with pytest.raises(jb.ModelError, match=words):
        read(tmp_path, TEXT.replace(old, new))


def test_units_in_another_case_but_for_milli_and_mega():
    units, stress = Units({"force": "KN", "length": "Mm"}), Dimension(1, -2)
    found = [units.convert(f"1 {name}", stress) for name in ("GPA", "Mpa", "mPa")]
    assert found == pytest.approx([1, 1e-3, 1e-12], rel=1e-12, abs=0)

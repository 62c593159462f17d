"""Units in model files, and the files' forms of the engineer's features."""

import math

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxbeam as jb
from jaxbeam.files.model_file import ModelFile
from jaxbeam.files.units import Dimension, Units, is_quantity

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


POUND, FOOT = 4.4482216152605, 0.3048
SI = Units({"force": "N", "length": "m"})
FORCE, LENGTH, MOMENT, STRESS = Dimension(1), Dimension(0, 1), Dimension(1, 1), Dimension(1, -2)
DENSITY, HEAT, ANGLE = Dimension(1, -4, 2), Dimension(temperature=1), Dimension(angle=1)


@pytest.mark.parametrize(
    ("dimension", "expected", "texts"),
    [
        (STRESS, 1000 * POUND / FOOT**2, "1000 psf|1 ksf|1 KSF|1000 lb/ft^2|1 k/ft2"),
        (Dimension(1, -1), 1000 * POUND / FOOT, "1000 plf|1 klf|1000 lbs/ft|1 kip/ft"),
        (DENSITY, 150 * 0.45359237 / FOOT**3, "150 pcf|150 lb/ft3|0.15 kcf"),
        (Dimension(1, -3), 150 * POUND / FOOT**3, "150 pcf"),
        (DENSITY, 7850, "7.85 t/m3|7.85 tonne/m3|7.85 metric_ton/m3|7.85 Mg/m³|7.85 g/cm3"),
        (FORCE, 2000 * POUND, "2000 lb|2000 LBS|2 k|2 kips|1 short_ton_force"),
        (FORCE, 9806.65, "1 tf|1000 kgf"),
        (Dimension(1, -1, 2), 907.18474, "2000 lb|2000 lbm|1 short_ton"),
        (MOMENT, 3000, "3 kN-m|3 kN·m|3 kNm|3e6 N-mm"),
        (MOMENT, 1000 * POUND * FOOT, "1 kip-ft|1 ft-kips|1000 ft-lb|12000 lb-in|1 k-ft"),
        (Dimension(1, 1, angle=-1), 3000 * 180 / math.pi, "3 kN-m/deg"),
        (HEAT, 20, "20 deg K|20 deg C|20 degrees Celsius|20 ° C|20℃|20 C|20 k|36 degreeF|36 deg. F|36 degR"),
        (Dimension(temperature=-1), 9e-6, "9e-6 /deg C|5e-6 1/degreeF|9 ppm/K|9e-6 K-1"),
        (LENGTH, 12.5 * FOOT, "12'-6\"|12' 6\"|12'6\"|12′-6″|12'-6''|12.5'|150\"|12 ft 6 in|12ft-6in|12 1/2 ft"),
        (LENGTH, -12.53125 * FOOT, '-12\'-6 3/8"|-150-3/8"|-150 3/8 in'),
        (LENGTH, 0.0127, '1/2"|1/2 in|0\'-1/2"'),
        (ANGLE, math.pi / 6, "30 deg|30°|30 degrees|1/12 turn|33.333333333333 gon"),
    ],
)
def test_units_as_engineers_type_them(dimension, expected, texts):
    for text in texts.split("|"):
        assert is_quantity(text), text
        assert SI.convert(text, dimension) == pytest.approx(expected, rel=1e-12), text


@pytest.mark.parametrize(
    ("dimension", "texts", "words"),
    [
        (DENSITY, "7.85 ton/m3|7.85 Tons/m3|1 kton/m3", 'ambiguous.*"tonne", "short_ton" or "long_ton"'),
        (FORCE, "1 tonf|1 ton|1 ton_force|1 tonsf", 'ambiguous.*"tf"'),
        (Dimension(1, -1, 2), "1 mt|1 MT", 'ambiguous.*"tonne"'),
        (ANGLE, "30 Grad|30 grad", 'ambiguous.*"deg" or "gon"'),
        (ANGLE, "30 Mrad|30 Trad", "would be read as"),
        (LENGTH, "1 Pm|1 aft", "would be read as"),
        (Dimension(), "3 dB|3 octave", "would be read as|not a unit"),
        (LENGTH, "20 deg m|1 m turn|1 kg", "wrong dimension"),
        (MOMENT, "1 kN*m/deg", "wrong dimension"),
        (ANGLE, "1 deg^2|1 sr|30'", "wrong dimension"),
        (STRESS, "200 kg/cm2", "kgf"),
        (LENGTH, "1'500 mm|12'-6|1 -m|1 m^(2)|1/0 m|1 _|1 nan|1 inf", "not a unit"),
    ],
)
def test_units_that_are_refused(dimension, texts, words):
    for text in texts.split("|"):
        with pytest.raises(jb.ModelError, match=words):
            SI.convert(text, dimension)


def test_a_file_may_be_in_pounds_but_not_in_tons():
    units = Units({"force": "lb", "length": "in", "temperature": "deg F"})
    assert (units.convert("2 ksi", STRESS), units.convert("5 K", HEAT)) == pytest.approx((2000, 9))
    with pytest.raises(jb.ModelError, match=r"units: force: .*ambiguous"):
        Units({"force": "ton", "length": "m"})

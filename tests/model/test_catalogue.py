"""Catalogue sections, against the makers' tables: ArcelorMittal's, EN 10210-2's and the AISC's."""

import pytest

import jaxbeam as jb

# In centimetres: A, I, Iy, the plastic modulus, J and Cw.
TABLES = {
    "IPE 300": (53.8, 8356, 603.8, 628.4, 20.12, 125.9e3),
    "HE 200 B": (78.1, 5696, 2003, 642.5, 59.28, 171.1e3),
    "upn200": (32.2, 1910, 148, 228, 11.9, 9.07e3),
    "RHS 200x100x6.3": (35.8, 1829, 613, 228, 1475, 0),
    "SHS 100×5": (18.7, 279, 279, 66.4, 439, 0),
    "CHS 168.3x5.0": (25.7, 856, 856, 133, 1712, 0),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_european_section(name):
    if name[1:3] != "HS":
        pytest.importorskip("structuralcodes")
    section = jb.Section.catalogue(name, 1.0, length="cm", fy=1.0)
    assert (section.A, section.I, section.Iy, section.Mp) == pytest.approx(TABLES[name][:4], rel=4e-3)
    assert (section.J, section.Cw or 0) == pytest.approx(TABLES[name][4:], rel=0.015)


def test_an_american_section_and_its_stress():
    section = jb.Section.catalogue("W12x26", 29e3, length="in", G=11.2e3)
    assert (section.A, section.I, section.Iy, section.J, section.Cw) == pytest.approx((7.65, 204, 17.3, 0.3, 607))
    model = jb.Model(
        {"A": (0, 0), "B": (1, 0)}, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"}, [jb.NodalLoad("B", mz=1)]
    )
    assert jb.linear(model).members["AB"].max.stress == pytest.approx(1 / 33.4, rel=2e-3)
    assert pytest.approx(4.3 * 0.0254**2) == jb.Section.catalogue("HSS6x4x1/4", 1.0).A


@pytest.mark.parametrize(
    ("name", "words"), [("IPE 310", '"IPE300", "IPE330"'), ("W12x27", "W12X26"), ("RHS 200x5", "no hollow section")]
)
def test_a_wrong_name_gets_the_nearest(name, words):
    pytest.importorskip("structuralcodes")
    with pytest.raises(jb.ModelError, match=words):
        jb.Section.catalogue(name, 1.0)

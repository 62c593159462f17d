"""Sections from the library sectionproperties."""

import numpy as np
import pytest
from sectionproperties.analysis import Section
from sectionproperties.pre import Material
from sectionproperties.pre.library import mono_i_section, rectangular_section

import jaxbeam as jb


def analysed(geometry, size):
    section = Section(geometry.create_mesh(size))
    section.calculate_geometric_properties()
    section.calculate_warping_properties()
    section.calculate_plastic_properties()
    return section


@pytest.mark.parametrize("turn", [0, 20, 90, 180])
def test_a_thin_monosymmetric_beam_has_the_properties_of_its_centre_lines(turn):
    geometry = mono_i_section(d=101, b_t=60, b_b=30, t_ft=1, t_fb=1, t_w=1, r=0, n_r=1).rotate_section(turn)
    found = jb.Section.from_sectionproperties(analysed(geometry, 4), E=1, fy=2)
    points = {"top": 100j, "a": 100j - 30, "b": 100j + 30, "foot": 0, "c": -15, "d": 15}
    points = {
        name: ((own * np.exp(1j * np.radians(turn))).imag, -(own * np.exp(1j * np.radians(turn))).real)
        for name, own in points.items()
    }
    plates = [("top", "a", 1), ("top", "b", 1), ("top", "foot", 1), ("foot", "c", 1), ("foot", "d", 1)]
    expected = jb.Section.thin_walled(points, plates, E=1, fy=2)
    for field in ("A", "I", "Iy", "J", "Cw", "Mp", "Np", "shear_centre", "wagner", "principal_angle"):
        np.testing.assert_allclose(
            getattr(found, field), getattr(expected, field), rtol=0.025, atol=0.02, err_msg=field
        )
    assert found.As is None


def test_a_section_with_a_material_is_transformed():
    steel = Material("steel", elastic_modulus=6, poissons_ratio=0, yield_strength=1, density=1, color="grey")
    found = jb.Section.from_sectionproperties(analysed(rectangular_section(2, 1, material=steel), 0.02), E=3, G=1)
    np.testing.assert_allclose([found.A, found.I, found.As, found.depth], [4, 4 / 3, 10 / 3, 2], rtol=1e-4)
    with pytest.raises(jb.ModelError, match="calculate_geometric_properties"):
        jb.Section.from_sectionproperties(steel, E=1)

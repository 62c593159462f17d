"""Sections from the library sectionproperties."""

import numpy as np
import pytest
from sectionproperties.analysis import Section
from sectionproperties.pre import Geometry, Material
from sectionproperties.pre.library import mono_i_section, rectangular_section
from shapely import Polygon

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


@pytest.mark.parametrize("hand", [1, -1])
def test_a_z_section_has_the_wagner_warping_of_its_centre_lines(hand):
    corners = [
        (-40, -50.5),
        (0.5, -50.5),
        (0.5, 49.5),
        (40, 49.5),
        (40, 50.5),
        (-0.5, 50.5),
        (-0.5, -49.5),
        (-40, -49.5),
    ]
    geometry = Geometry(Polygon([(hand * x + 7, y - 20) for x, y in corners]))
    found = jb.Section.from_sectionproperties(analysed(geometry, 2), E=1)
    points = {"a": (-50, 40 * hand), "b": (-50, 0), "c": (50, 0), "d": (50, -40 * hand)}
    expected = jb.Section.thin_walled(points, [("a", "b", 1), ("b", "c", 1), ("c", "d", 1)], E=1)
    assert abs(expected.wagner_warping) > 0.5
    assert found.wagner_warping == pytest.approx(expected.wagner_warping, rel=2e-3)


@pytest.mark.parametrize("geometric", [False, True])
def test_frame_properties_give_the_stiffnesses(geometric):
    section = Section(rectangular_section(d=2, b=1).create_mesh(0.02))
    if geometric:
        section.calculate_geometric_properties()
    section.calculate_frame_properties()
    found = jb.Section.from_sectionproperties(section, E=1, G=1)
    np.testing.assert_allclose([found.A, found.I, found.Iy, found.J], [2, 2 / 3, 1 / 6, 0.2287 * 2], rtol=1e-3)
    assert found.Cw is None

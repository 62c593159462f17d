"""Stresses, against the formulas of strength of materials."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from frames import assert_derivative

import jaxbeam as jb


def cantilever(section, *loads, **forces):
    member = jb.Member("A", "B", section)
    return jb.Model(
        {"A": (0, 0, 0), "B": (2, 0, 0)}, {"AB": member}, {"A": "fixed"}, [jb.NodalLoad("B", **forces), *loads]
    )


def root(section, **forces):
    return jb.linear(cantilever(section, **{"fz": 0.0, "mx": 0.0} | forces)).members["AB"].start


def span(section, *loads):
    return jb.Model(
        {"A": (0, 0), "B": (3, 0)}, {"AB": jb.Member("A", "B", section)}, {"A": "pinned", "B": "roller"}, loads
    )


def test_a_rectangle():
    section = jb.Section.rectangle(0.1, 0.2, 1.0, G=0.4)
    assert root(section, fy=1).shear_stress == pytest.approx(1.5 / 0.02)
    # Timoshenko and Goodier's table has 0.246 for sides of 2 to 1.
    twisted = root(section, mx=1)
    assert twisted.shear_stress == pytest.approx(1 / (0.246 * 0.2 * 0.01), rel=1e-3)
    assert twisted.von_mises == pytest.approx(3**0.5 * twisted.shear_stress)


def test_a_shaft_in_bending_and_torsion():
    found, modulus = root(jb.Section.circle(0.1, 1.0, G=0.4), fx=-5, fy=0.3, fz=0.4, mx=0.7), np.pi * 1e-3 / 32
    normal, area = -1 / modulus - 5 / (np.pi * 0.0025), np.pi * 0.0025
    assert found.stress == pytest.approx(normal)
    assert found.shear_stress == pytest.approx(0.35 / modulus + 4 / 3 * 0.5 / area)
    assert found.von_mises == pytest.approx(np.sqrt(normal**2 + 3 * (0.35 / modulus) ** 2), rel=1e-3)


def test_a_box():
    section = jb.Section.box(0.21, 0.105, 0.005, 0.01, 1.0, G=0.4)
    assert pytest.approx(4 * 0.02**2 / (2 * 0.2 / 0.005 + 2 * 0.1 / 0.01)) == section.J
    assert root(section, mx=1).shear_stress == pytest.approx(1 / (2 * 0.02 * 0.005))
    bent = root(section, fy=1, fz=0.5)
    assert abs(bent.stress) == pytest.approx(2 * 0.105 / section.I + 0.0525 / section.Iy)
    first_moment = 0.1 * 0.01 * 0.1 + 2 * 0.005 * 0.1**2 / 2
    assert root(section, fy=1).shear_stress == pytest.approx(first_moment / (section.I * 0.01))


def test_an_i_beam_with_warping():
    section = jb.Section.i_beam(0.3, 0.15, 0.007, 0.01, 2.6, G=1.0)
    first_moment = 0.15 * 0.01 * 0.15 + 0.007 * 0.15**2 / 2
    bent = root(section, fy=1)
    assert (abs(bent.stress), bent.shear_stress) == pytest.approx(
        (2 * 0.155 / section.I, first_moment / section.I / 0.007)
    )
    k, twisted = np.sqrt(section.J / 2.6 / section.Cw), jb.linear(cantilever(section, fz=0.0, mx=1)).members["AB"]
    assert twisted.max.stress == pytest.approx(np.tanh(2 * k) / k * (0.3 * 0.15 / 4) / section.Cw, rel=1e-7)
    # At the root the flanges carry the torque as two shear forces, and at the tip mostly by twisting.
    assert twisted.start.shear_stress == pytest.approx(1.5 / 0.3 / (0.15 * 0.01), rel=1e-7)
    left = 1 / np.cosh(2 * k)
    assert twisted.end.shear_stress == pytest.approx(
        (1 - left) * 0.01 / section.J + left * 1.5 / 0.3 / 0.0015, rel=1e-7
    )


def test_a_bimoment_adds_to_the_bending_of_the_loaded_flange():
    """A force across the top flange of a short beam bends that flange alone."""
    section = jb.Section.i_beam(0.3, 0.15, 1e-5, 1e-4, 1.0, G=1e-9)
    pushed = jb.PointLoad("AB", 2.0, fz=1.0, offset=(0.15, 0))
    corners = [(0.15, 0.075, section.outline["omega.2"]), (-0.15, 0.075, section.outline["omega.5"])]
    found = jb.linear(cantilever(dataclasses.replace(section, fibres=corners[:1]), pushed)).members["AB"].start.stress
    assert found == pytest.approx(-2 / (1e-4 * 0.15**2 / 6), rel=1e-6)


@pytest.mark.slow
def test_the_extreme_of_a_taper_lies_within_it():
    """Under a tip load, it is where the depth is twice that at the tip."""

    def peak(x=1.0):
        section = jb.Section.rectangle(0.1, jb.Taper(0.35 * x, 0.1), 1.0)
        model = jb.Model(
            {"A": (0, 0), "B": (2, 0)}, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"}, [jb.NodalLoad("B", fy=1)]
        )
        return jb.linear(model).members["AB"].max.stress

    assert peak() == pytest.approx(6 * 0.8 / (0.1 * 0.04), rel=1e-9)
    assert jax.grad(peak)(1.0) == pytest.approx(-1200 * 0.35 / 0.25, rel=1e-5)


def test_a_tapered_i_beam_has_the_stress_of_each_section():
    section = jb.Section.i_beam(jb.Taper(0.5, 0.2), 0.15, 0.007, 0.01, 1.0)
    state = jb.linear(span(section, jb.LineLoad("AB", qy=-1)))
    x = np.linspace(0, 3, 30001)
    depth = 0.5 - 0.1 * x
    expected = x * (3 - x) / 2 * (depth / 2 + 0.005) / (0.007 * depth**3 / 12 + 0.0015 * depth**2 / 2)
    assert state.members["AB"].max.stress == pytest.approx(expected.max(), rel=1e-8)


def test_an_extreme_just_short_of_a_load_moves_with_it():
    section = jb.Section(1.0, 2.0, 0.5, fibres=(0.3, -0.1))

    def values(at):
        return jb.linear(span(section, jb.PointLoad("AB", at, mz=3.0), jb.LineLoad("AB", qy=-0.1))).members["AB"]

    moment = 2.2 + 0.05 * 2.2 * 0.8
    assert values(2.2).min.stress == pytest.approx(-0.6 * moment, rel=1e-11)
    assert values(2.2).max.stress == pytest.approx(0.2 * moment, rel=1e-11)
    assert_derivative(lambda at: values(at).min.stress, 2.2)
    with pytest.raises(jb.ModelError, match='member "AB": its section does not say where to find von_mises'):
        _ = values(2.2).max.von_mises


def test_stresses_are_enveloped_and_are_no_part_of_the_tuple():
    loads = jb.LineLoad("AB", qy=-1, case="floor"), jb.NodalLoad("B", fx=-10, case="thrust")
    results = jb.combinations(span(jb.Section.rectangle(0.1, 0.3, 1.0), *loads), jb.linear)
    envelope = results.to_dict()["envelope"]["members"]["AB"]["along"]
    assert envelope["stress"] == {
        "max": pytest.approx(750),
        "max_by": "floor",
        "min": pytest.approx(-750),
        "min_by": "floor",
    }
    assert results.envelope.members["AB"].start.stress.min == pytest.approx(-10 / 0.03)
    middle = results["floor"].along("AB", np.array([1.5, 0.0]))
    assert middle.shear_stress == pytest.approx([0, 75], abs=1e-9)
    assert len(middle) == len(pickle.loads(pickle.dumps(middle))) == len(jax.tree.leaves(middle)) == 7


def test_a_section_of_numbers_alone_has_none():
    state = jb.linear(span(jb.Section(1, 1, 1), jb.LineLoad("AB", qy=-1)))
    assert "stress" not in state.to_dict()["members"]["AB"]["max"] and np.isnan(state.stresses.max).all()
    with pytest.raises(jb.ModelError, match="give it fibres"):
        _ = state.members["AB"].max.stress


def test_the_smooth_maximum_is_on_the_safe_side():
    assert jb.smooth_max([3.0, -4.0, 0.0], 2) == pytest.approx(5)
    assert jb.smooth_max(np.array([[1e200, 1e200], [0, 0]]), axis=1) == pytest.approx([2**0.01 * 1e200, 0])
    assert jax.grad(lambda x: jb.smooth_max(x, 2))(np.array([3.0, -4.0, 0.0])) == pytest.approx([0.6, -0.8, 0])

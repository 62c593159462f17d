"""Second-order theory in space, against closed forms, the plane solver, and the thin-walled element."""

import dataclasses

import jax
import numpy as np
import pytest
from frames import by_the_general_method, portal

import jaxbeam as jb

TIGHT = {"E": 1.0, "A": 1e7, "G": 1.0}


def column(axial, across=1e-3, torque=0.0, **fields):
    section = jb.Section(**TIGHT | {"I": 2.0, "Iy": 1.0, "J": 1e3} | fields)
    load = jb.NodalLoad("B", fx=axial, fy=across, fz=across, mx=torque)
    return jb.Model({"A": (0, 0, 0), "B": (1, 0, 0)}, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"}, [load])


@pytest.mark.parametrize("axial", [-2.467, -2.0, -1e-3, 1.0, 400.0, 1e6])
def test_a_cantilever_is_exact_from_near_buckling_to_a_string(axial):
    state, k = jb.second_order(column(axial, across=1e-9, A=1e12)), np.sqrt(axial / np.array([2.0, 1.0]) + 0j)
    lever = (np.tanh(k) / k).real
    assert state.displacement("B")[1:3] == pytest.approx(1e-9 * (1 - lever) / axial, rel=1e-7, abs=0)
    start = state.members["AB"].start
    assert (start.M, -start.My, -start.V) == pytest.approx((*1e-9 * lever, 1e-9), rel=1e-6, abs=0)
    assert state.stable


@pytest.mark.parametrize("Cw", [None, 1e-6, 0.05])
def test_an_axial_force_changes_the_stiffness_in_torsion(Cw):
    state = jb.second_order(column(-1.0, 0.0, 1e-6, A=6.0, J=0.8, Cw=Cw))
    stiffness = 0.8 - 1.0 * (2 + 1) / 6
    decay = np.sqrt((Cw or 1e-60) / stiffness)
    assert state.displacement("B").rx == pytest.approx(1e-6 * (1 - decay * np.tanh(1 / decay)) / stiffness, rel=1e-8)
    assert pytest.approx(1e-6, rel=1e-6) == state.along("AB", 0.4).T


def fork_beam(moment, side=1e-9, height=0.0, down=0.0):
    section = jb.Section(**TIGHT, I=1e10, Iy=1.0, J=0.5, Cw=0.02)
    supports = {"A": jb.Support(["ux", "uy", "uz", "rx"]), "B": jb.Support(["uy", "uz", "rx"])}
    loads = [jb.NodalLoad("A", mz=-moment), jb.NodalLoad("B", mz=moment), jb.LineLoad("AB", qz=side)]
    loads.append(jb.LineLoad("AB", qy=-down, offset=(height, 0)))
    return jb.Model({"A": (0, 0, 0), "B": (1, 0, 0)}, {"AB": jb.Member("A", "B", section)}, supports, loads)


CRITICAL = np.pi * np.sqrt(0.5 + 0.02 * np.pi**2)


@pytest.mark.parametrize("share", [0.3, 0.99])
def test_a_moment_near_lateral_buckling_twists_a_beam_under_a_side_load(share):
    moment, waves = share * CRITICAL, np.pi * np.arange(1, 4001, 2)
    twist_per_sway = moment / (0.5 + 0.02 * waves**2)
    sways = 4e-9 / waves / (waves**4 - moment * waves**2 * twist_per_sway) * np.sin(waves / 2)
    state = jb.second_order(fork_beam(moment))
    middle = state.along("AB", 0.5)
    assert (middle.uz, abs(middle.rx)) == pytest.approx((sways.sum(), sways @ twist_per_sway), rel=1e-5, abs=0)
    assert pytest.approx(0.5e-9, rel=1e-5, abs=0) == state.members["AB"].start.Vz


def test_above_lateral_buckling_it_is_an_error_even_with_nothing_to_start_it():
    with pytest.raises(jb.AnalysisError, match=r"above the buckling load, which is at load factor 0\.980392"):
        jb.second_order(fork_beam(1.02 * CRITICAL, side=0.0))
    assert jb.second_order(fork_beam(0.98 * CRITICAL, side=0.0)).stable


def test_load_height_acts_on_the_twist():
    """With no bending to speak of, a load above the axis is a torsional foundation of negative stiffness."""
    model = fork_beam(0.0, side=0.0, height=3e4, down=1e-4)
    state = jb.second_order(dataclasses.replace(model, loads=[*model.loads, jb.LineLoad("AB", mx=1e-9)]))
    waves = np.pi * np.arange(1, 401, 2)
    twists = 4e-9 / waves / (0.02 * waves**4 + 0.5 * waves**2 - 3.0) * np.sin(waves / 2)
    assert state.along("AB", 0.5).rx == pytest.approx(twists.sum(), rel=1e-6, abs=0)


def test_a_heavy_column_stands_though_its_mean_force_is_above_eulers():
    def heavy(weight):
        return dataclasses.replace(column(0.0), loads=[jb.LineLoad("AB", qx=-weight), jb.NodalLoad("B", fz=1e-6)])

    assert jb.second_order(heavy(7.8)).displacement("B").uz > 100 * 1e-6 / 3
    with pytest.raises(jb.AnalysisError, match=r"load factor 0\.99206"):  # Greenhill's 7.83735
        jb.second_order(heavy(7.9))


@pytest.mark.parametrize("load", [0.5, 3.0])
def test_a_plane_model_means_the_same(load):
    flat, solid = jb.second_order(portal(2, load)), jb.second_order(portal(3, load, flat=True, Cw=None))
    for name, member in flat.members.items():
        for place in ("start", "end", "max", "min"):
            expected, found = (getattr(values, place)._asdict() for values in (member, solid.members[name]))
            np.testing.assert_allclose([found[key] for key in expected], [*expected.values()], rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose([solid.reaction("D")[i] for i in (0, 1, 5)], flat.reaction("D"), atol=1e-9)


def test_a_toggle_whose_forces_shift_has_the_limit_of_the_plane():
    def toggle(dimension, load):
        section = jb.Section(1, 4e3, 1, G=1, J=1e4, Iy=1e4)
        nodes = {
            name: point[:dimension] for name, point in zip("ABC", [(-1, 0, 0), (0, 0.05, 0), (1, 0, 0)], strict=True)
        }
        members = {name: jb.Member(*name, section) for name in ("AB", "BC")}
        return jb.Model(nodes, members, {"A": "fixed", "C": "fixed"}, [jb.NodalLoad("B", fy=-load)])

    flat, solid = (jb.second_order(toggle(dimension, 0.9)).displacement("B").uy for dimension in (2, 3))
    assert solid == pytest.approx(float(flat), rel=1e-8) and flat < 1.1 * jb.linear(toggle(2, 0.9)).displacement("B").uy
    for dimension in (2, 3):
        with pytest.raises(jb.AnalysisError, match="shift until it buckles"):
            jb.second_order(toggle(dimension, 1.2))


def test_the_thin_walled_element_agrees_to_second_order():
    """The two define the shears that enter the geometric stiffness differently, which is of the third order."""
    model = portal(3, 0.03, Cw=None, inside=False)
    linear, second = (np.asarray(solve(model).node_displacements[:6]) for solve in (jb.linear, jb.second_order))
    other = jb.second_order(by_the_general_method(model)).node_displacements[:6]
    assert abs(other - second).max() < 2e-3 * abs(second - linear).max()


def test_a_foundation_and_a_follower_load_mean_what_they_do_in_a_plane():
    def pile(dimension, force):
        member = jb.Member("A", "B", jb.Section(**TIGHT, I=1.0, Iy=50.0, J=50.0), foundation=5.0)
        loads = [jb.NodalLoad("B", fx=-force, fy=0.01, follower=0.3), jb.LineLoad("AB", qy=-0.5, offset=(0.2, 0))]
        return jb.Model({"A": (0, 0, 0)[:dimension], "B": (1, 0, 0)[:dimension]}, {"AB": member}, {"A": "fixed"}, loads)

    flat, solid = (jb.second_order(pile(dimension, 3.0)).along("AB", 0.6) for dimension in (2, 3))
    np.testing.assert_allclose((solid.uy, solid.M, solid.V), (flat.uy, flat.M, flat.V), rtol=1e-7)
    for dimension in (2, 3):
        with pytest.raises(jb.AnalysisError, match="diverges"):
            jb.second_order(pile(dimension, 8.0))


def test_a_buckled_design_spoils_no_other():
    states = jax.vmap(lambda axial: jb.second_order(column(axial)))(np.array([-2.0, -3.0, np.nan, 1.0]))
    assert states.status.tolist() == [jb.Status.OK, jb.Status.BUCKLED, jb.Status.INVALID_MODEL, jb.Status.OK]
    assert np.isnan(states.displacement("B").uz).tolist() == [False, True, True, False]

"""Vibration and stability about deflected states in space."""

import dataclasses

import cosserat
import numpy as np
import pytest
from frames import assert_derivative, portal
from space_frames import BLADE, OPEN, SOLID, cantilever, crank, in_space, jointed

import jaxbeam as jb

slow = pytest.mark.slow


def massive(model):
    members = {
        name: dataclasses.replace(member, section=dataclasses.replace(member.section, density=1 / 300))
        for name, member in model.members.items()
    }
    return dataclasses.replace(model, members=members)


def with_tip_mass(model):
    """Under dead loads, with a mass at the last node and none elsewhere."""
    loads = [dataclasses.replace(load, follower=None) if getattr(load, "follower", 0) else load for load in model.loads]
    return dataclasses.replace(model, loads=loads, masses={list(model.nodes)[-1]: 1.0})


TIP_MASSES = {
    "thin-walled": (cantilever(OPEN, jb.NodalLoad("B", fx=-0.5, fy=-1.5, fz=0.8, mx=0.6)), None),
    "blade": (cantilever(jb.Section.from_stiffness(BLADE), jb.NodalLoad("B", fy=-2, fz=1.5), twist=0.6), BLADE),
    "crank": (dataclasses.replace(crank(), loads=crank().loads[1:]), None),
}


@pytest.mark.parametrize("name", ["thin-walled", *(pytest.param(name, marks=slow) for name in ("blade", "crank"))])
def test_a_tip_mass_has_the_frequencies_of_the_independent_solvers_flexibility(name):
    model, stiffness = with_tip_mass(TIP_MASSES[name][0]), TIP_MASSES[name][1]
    guess, tip = jb.large_displacement(model).reaction("A"), list(model.nodes)[-1]

    def move(**force):
        loaded = dataclasses.replace(model, loads=[*model.loads, jb.NodalLoad(tip, **force)])
        return cosserat.solve(loaded, guess, stiffness)[0]

    flexibility = np.array([move(**{key: 1e-4}) - move(**{key: -1e-4}) for key in ("fx", "fy", "fz")]) / 2e-4
    values, shapes = np.linalg.eigh(flexibility)
    found = jb.vibration(model, about="deflected", modes=3)
    np.testing.assert_allclose(found.omega, values[::-1] ** -0.5, rtol=2e-6)
    mode = np.array(found.modes[0].displacement(tip)[:3])
    assert abs(mode @ shapes[:, -1]) == pytest.approx(np.linalg.norm(mode), rel=1e-8)


def on_an_arm():
    """The last node belongs to a link alone."""
    model, load = cantilever(OPEN), jb.NodalLoad("G", fx=-0.5, fy=-1.0, fz=0.6, mx=0.3)
    nodes = model.nodes | {"G": (1.1, 0.3, -0.2)}
    return dataclasses.replace(model, nodes=nodes, loads=[load], links=[jb.Link(["B", "G"], rigid=True)])


@slow
@pytest.mark.parametrize("build", [on_an_arm, jointed])
def test_joints_and_links_have_the_stiffness_of_their_statics(build):
    model, keys = with_tip_mass(build()), ("fx", "fy", "fz")

    def move(**force):
        loaded = dataclasses.replace(model, loads=[*model.loads, jb.NodalLoad("G", **dict.fromkeys(keys, 0.0) | force)])
        return np.array(jb.large_displacement(loaded, tolerance=1e-11).displacement("G")[:3])

    flexibility = np.array([move(**{key: 1e-5}) - move(**{key: -1e-5}) for key in keys]) / 2e-5
    found = jb.vibration(model, about="deflected", modes=3).omega
    np.testing.assert_allclose(found, np.linalg.eigvalsh(flexibility)[::-1] ** -0.5, rtol=1e-5)


@slow
def test_under_small_loads_the_modes_are_those_of_the_undeformed_frame():
    model = portal(3, 1e-9, inside=False)
    found, expected = (
        jb.vibration(model, about=about, modes=3, rotary_inertia=True) for about in ("deflected", "undeformed")
    )
    np.testing.assert_allclose(found.omega, expected.omega, rtol=1e-6)
    np.testing.assert_allclose(found.modes[0].extremes, expected.modes[0].extremes, atol=2e-3)


def bent(load, follower=None):
    section = jb.Section(1.0, 300.0, 1.0, density=1 / 300)
    loads = [jb.LineLoad("AB", qy=-3 * load, constant=True), jb.NodalLoad("B", fx=-load, follower=follower)]
    return jb.Model({"A": (0, 0), "B": (1, 0)}, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"}, loads)


@slow
def test_a_plane_model_in_space_has_the_lowest_frequency_of_the_plane():
    found, expected = (jb.vibration(model, about="deflected").omega for model in (in_space(bent(1.0)), bent(1.0)))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@slow
def test_the_derivative_of_a_frequency():
    def omega(load):
        return jb.vibration(massive(cantilever(SOLID, jb.NodalLoad("B", fy=-load, fz=load))), about="deflected").omega[
            0
        ]

    assert_derivative(omega, rel=1e-5, step=1e-3)


@slow
def test_a_bent_column_flutters_in_space_as_in_its_plane():
    found, expected = (jb.stability(model, about="deflected") for model in (in_space(bent(1.0, 1.0)), bent(1.0, 1.0)))
    assert found.kind == expected.kind == "flutter"
    np.testing.assert_allclose([found.factor, found.omega], [expected.factor, expected.omega], rtol=1e-5)


@slow
def test_both_modes_of_a_round_column_diverge_together():
    section = jb.Section(1.0, 1e8, 1.0, G=0.4, Iy=1.0, J=1.0, density=1e-8)
    found = jb.stability(cantilever(section, jb.NodalLoad("B", fx=-1, follower=0.3)), about="deflected")
    assert (found.kind, found.factor) == ("divergence", pytest.approx(np.arccos(-0.3 / 0.7) ** 2, rel=1e-6))

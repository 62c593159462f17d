"""The way that a section faces, releases by axis, and twists that nothing resists."""

import dataclasses

import numpy as np
import pytest
from frames import assert_derivative, by_the_general_method

import jaxbeam as jb

SECTION = jb.Section(1.0, 500.0, 2.0, G=0.4, Iy=1.0, J=1.5, density=1e-3, expansion=1e-3, width=0.2)


def beam(end=(1, 0, 0), loads=(), supports=None, section=SECTION, up=None, **fields):
    member = jb.Member("A", "B", section, **fields)
    return jb.Model({"A": (0, 0, 0), "B": end}, {"AB": member}, supports or {"A": "fixed"}, loads, up=up)


@pytest.mark.parametrize("up", ["y", "z"])
def test_a_column_does_not_turn_as_it_leans(up):
    for lean in ((0, 0), (1e-3, 0), (0, 1e-3), (-0.02, 0.02)):
        end = (lean[0], 1, lean[1]) if up == "y" else (*lean, 1)
        assert jb.linear(beam(end, [jb.NodalLoad("B", fx=1)], up=up)).displacement("B").ux == pytest.approx(
            1 / 6, rel=2e-3
        )


def test_a_roller_and_a_moving_load_follow_up():
    model = beam(supports={"A": jb.Support(["ux", "uy", "uz", "rx", "rz"]), "B": "roller"}, up="z")
    assert jb.influence(model, of={"member": "AB", "at": 0.5, "value": "M"}).max.value == pytest.approx(0.25)


def test_a_section_as_drawn_has_its_loads_and_forces_in_the_axes_of_its_drawing():
    def angle(x=1.0):
        section = jb.Section.angle(0.1 * x, 0.06, 0.005, 2e8, G=8e7, as_drawn=True)
        return jb.linear(beam((2, 0, 0), [jb.LineLoad("AB", qy=-1, local=True)], section=section))

    root = angle().members["AB"].start
    assert (root.M, root.My, root.V, root.Vz) == pytest.approx((-2, 0, 2, 0), abs=1e-12)
    y, z, area = 0.1**2 / 0.32, 0.06**2 / 0.32, 0.16 * 0.005
    moments = 0.005 / 3 * np.diag([0.1**3, 0.06**3]) - area * np.outer([y, z], [y, z])
    curvature = np.linalg.solve(2e8 * moments, [-2, 0])
    tip = 2e8 * curvature @ [y - 0.1, z + 0.0025 * np.sign(curvature[1])]
    assert root.stress == pytest.approx(tip, rel=1e-9)
    assert_derivative(lambda x: angle(x).displacement("B").uz)


def test_the_gradient_with_respect_to_roll():
    assert_derivative(lambda x: jb.linear(beam(loads=[jb.NodalLoad("B", fy=1)], roll=0.3 * x)).displacement("B").uz)


def test_a_temperature_difference_along_z_buckles_a_beam_as_its_moment_does():
    """Held at both ends, it has the uniform moment E Iy α ΔT / width."""
    model = beam(loads=[jb.Temperature("AB", difference_z=10.0)], supports={"A": "fixed", "B": "fixed"})
    assert jb.linear(model).members["AB"].start.My == pytest.approx(-0.05)
    for each in (model, by_the_general_method(model)):
        assert jb.buckling(each).factors[0] == pytest.approx(2 * np.pi * np.sqrt(2 * 0.6) / 0.05, rel=1e-6)


def test_a_release_about_one_axis_lowers_one_buckling_load():
    supports = {"A": "fixed", "B": jb.Support(["uy", "uz", "rx", "ry", "rz"])}
    model = beam(loads=[jb.NodalLoad("B", fx=-1)], supports=supports, release={"start": "rz", "end": ["rz"]})
    assert jb.buckling(model, modes=2).factors == pytest.approx([2 * np.pi**2, 4 * np.pi**2], rel=1e-9)
    assert jb.stability(model).factor == pytest.approx(2 * np.pi**2, rel=1e-7)


def test_a_release_of_torsion():
    model = beam(loads=[jb.PointLoad("AB", 0.3, mx=1)], supports={"A": "fixed", "B": "fixed"}, release={"end": ["rx"]})
    state = jb.linear(model)
    assert (state.reaction("A").mx, state.reaction("B").mx) == pytest.approx((-1, 0), abs=1e-12)
    both = {"AB": dataclasses.replace(model.members["AB"], release={"start": ["rx"], "end": ["rx"]})}
    with pytest.raises(jb.ModelError, match="free to spin"):
        jb.linear(dataclasses.replace(model, members=both))


def test_a_release_of_warping():
    section = dataclasses.replace(SECTION, Cw=0.01)
    model = beam(loads=[jb.NodalLoad("B", mx=1)], section=section, release={"start": ["warp"]})
    assert jb.linear(model).displacement("B").rx == pytest.approx(1 / 0.6)
    # With free warping it buckles by a uniform twist, at GJ/r².
    pushed = dataclasses.replace(model, loads=[jb.NodalLoad("B", fx=-1)])
    soft = dataclasses.replace(section, J=1e-3, Cw=1e-3, A=3.0)
    pushed = dataclasses.replace(pushed, members={"AB": dataclasses.replace(model.members["AB"], section=soft)})
    assert jb.stability(pushed).factor == pytest.approx(soft.G * soft.J * soft.A / (soft.I + soft.Iy), rel=1e-6)


def test_a_beam_that_can_spin_is_a_mechanism_only_under_a_torque_or_by_its_inertia():
    end, pins = (2 / 3, 2 / 3, 1 / 3), {"A": "pinned", "B": "pinned"}
    model = beam(end, [jb.PointLoad("AB", 0.5, fy=-1, local=True)], pins)
    state = jb.linear(model)
    assert pytest.approx(0.25, rel=1e-11) == state.members["AB"].max.M
    assert abs(np.dot(state.displacement("A")[3:6], end)) < 1e-9
    for analysis, loads in ((jb.linear, [jb.NodalLoad("B", mx=1)]), (jb.vibration, [])):
        with pytest.raises(jb.ModelError, match="mechanism"):
            analysis(beam(end, loads, pins))


def test_a_long_chain_that_can_spin_is_still_exact():
    count, along = 500, np.array([2, 2, 1]) / 3
    nodes = {i: tuple(along * i / count) for i in range(count + 1)}
    members = {i: jb.Member(i, i + 1, dataclasses.replace(SECTION, A=1e8)) for i in range(count)}
    loads = [jb.PointLoad(count // 2, 0.0, fy=-1, local=True)]
    state = jb.linear(jb.Model(nodes, members, {0: "pinned", count: "pinned"}, loads))
    assert np.linalg.norm(state.displacement(count // 2)[:3]) == pytest.approx(1 / 96, rel=1e-8)


def grillage(x=1.0, loads=()):
    section = dataclasses.replace(SECTION, J=0.0, I=2 * x)
    nodes = {"O": (0, 0, 0), "W": (-1, 0, 0), "E": (1, 0, 0), "S": (-0.6, 0, -0.8), "N": (0.6, 0, 0.8)}
    members = {name: jb.Member(name, "O", section) for name in "WESN"}
    return jb.Model(nodes, members, dict.fromkeys("WESN", "pinned"), loads, up="y")


@pytest.mark.slow
def test_a_grillage_with_no_torsion_has_no_modes_of_twist():
    """In its first mode both beams are simple spans."""
    assert jb.vibration(grillage()).omega[0] == pytest.approx(np.pi**2 / 4 * np.sqrt(2 / 0.5), rel=1e-9)
    assert abs(jb.stability(grillage()).roots(0.0)[0, 0]) == pytest.approx(np.pi**2 / 4 * np.sqrt(2 / 0.5), rel=1e-6)
    loaded = [jb.NodalLoad("O", fy=-1)]
    assert jb.second_order(grillage(loads=loaded)).displacement("O").uy == pytest.approx(-8 / 48 / 4, rel=1e-9)
    assert_derivative(lambda x: jb.linear(grillage(x, loaded)).displacement("O").uy)
    with pytest.raises(jb.ModelError, match="mechanism"):
        jb.linear(grillage(loads=[jb.NodalLoad("W", mx=1)]))


def test_a_hinge_given_on_both_members_is_one_hinge_in_second_order():
    def shaft(*ends):
        nodes = {"A": (0, 0, 0), "B": (0.6, 0.8, 0), "C": (1.2, 1.6, 0)}
        hinges = [{end: ["ry", "rz"]} if end in ends else () for end in ("end", "start")]
        members = {
            name: jb.Member(*name, SECTION, release=hinge) for name, hinge in zip(("AB", "BC"), hinges, strict=True)
        }
        loads = [jb.NodalLoad("B", fx=-0.3, fy=-0.5, fz=0.01), jb.NodalLoad("C", mx=6e-4, my=8e-4)]
        return jb.second_order(jb.Model(nodes, members, {"A": "fixed", "C": "pinned"}, loads)).displacement("B")[:3]

    np.testing.assert_allclose(shaft("start", "end"), shaft("end"), rtol=1e-3)


def test_what_newcomers_type():
    section = jb.Section(1, 1e3, 1)
    members = {1: jb.Member(1, 2, section, release="both")}
    state = jb.linear(jb.Model({1: (0, 0), 2: (2, 0)}, members, {1: "fixed", 2: "fixed"}, [jb.LineLoad(1, qy=-1)]))
    assert state.along(1, 1.0).M == state.members["1"].max.M == pytest.approx(0.5)
    for call, hint in (
        (lambda: jb.NodalLoad("B", Fy=1), "fy"),
        (lambda: jb.Section(1, 1, Iz=1), "I"),
        (lambda: jb.Section.rectangle(1, 1, 1, densty=1), "density"),
        (lambda: jb.Model({}, {}, support={}), "supports"),
        (lambda: jb.buckling(beam(), mode=2), "modes"),
    ):
        with pytest.raises(jb.ModelError, match=f'Did you mean "{hint}"') as caught:
            call()
        assert isinstance(caught.value, TypeError)

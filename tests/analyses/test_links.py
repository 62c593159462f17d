"""Rigid offsets, rigid links, floors, and springs between nodes."""

import dataclasses

import numpy as np
import pytest
from frames import assert_derivative
from scipy.optimize import brentq

import jaxbeam as jb

POST = jb.Section(1.0, 500.0, 1.0, G=0.4, Iy=2.0, J=1.5)


def column(dimension, by, arm=0.5):
    """A post of length one, with a rigid arm on top."""

    def point(y):
        return (0, y, 0)[:dimension]

    loads, masses = [jb.NodalLoad("C", fy=-1.0)], {"C": 1.0}
    if by == "offset":
        member = jb.Member("A", "C", POST, offsets={"end": point(-arm)})
        return jb.Model({"A": point(0), "C": point(1 + arm)}, {"post": member}, {"A": "fixed"}, loads, masses)
    nodes, links = {"A": point(0), "B": point(1), "C": point(1 + arm)}, [jb.Link(["B", "C"], rigid=True)]
    return jb.Model(nodes, {"post": jb.Member("A", "B", POST)}, {"A": "fixed"}, loads, masses, links=links)


@pytest.mark.parametrize(("dimension", "by"), [(2, "offset"), (2, "link"), (3, "offset"), (3, "link")])
def test_a_rigid_arm_carries_its_geometric_stiffness(dimension, by):
    """It buckles where k a tan k L = 1."""
    expected = brentq(lambda k: 0.5 * k * np.tan(k) - 1, 0.1, 1.5) ** 2
    assert jb.buckling(column(dimension, by)).factors[0] == pytest.approx(expected, rel=1e-9)


def bracket(by, x=1.0, stiffer=1e7):
    """Two posts whose tops are joined by a skew arm, with a hinge at one of them."""
    nodes = {"A": (0, 0, 0), "B": (0, 1, 0), "C": (0.3 * x, 1.2, 0.2), "D": (1.2, 0, 0.5)}
    post = dataclasses.replace(POST, density=1e-3)
    members, links = {"AB": jb.Member("A", "B", post), "DC": jb.Member("D", "C", post, release="end")}, []
    if by == "member":
        members["BC"] = jb.Member("B", "C", jb.Section(stiffer, 1.0, 1.0, G=stiffer, Iy=1.0, J=1.0))
    elif by == "link":
        links = [jb.Link(["C", "B"], rigid=True)]
    else:
        del nodes["C"]
        members["DC"] = jb.Member("D", "B", post, release="end", offsets={"end": (0.3 * x, 0.2, 0.2)})
    loads = [jb.NodalLoad("B", fx=0.1, fy=-0.8, fz=0.05, my=0.02), jb.LineLoad("DC", qy=-0.3)]
    supports = {"A": "fixed", "D": jb.Support("pinned", springs={"rx": 2.0, "ry": 1.0, "rz": 3.0}, angle=0.3)}
    return jb.Model(nodes, members, supports, loads, {"B": 0.2}, links=links)


@pytest.mark.parametrize("by", ["link", pytest.param("offset", marks=pytest.mark.slow)])
def test_a_skew_arm_is_the_limit_of_a_stiff_member(by):
    """In second order the two leave out different terms of the second degree in the rotations, which are 0.02."""
    for analysis, tolerance in ((jb.linear, 2e-5), (jb.second_order, 4e-4)):
        found, expected = (
            [*s.displacement("B")[:6], *s.reaction("D")[:6]] for s in map(analysis, (bracket(by), bracket("member")))
        )
        np.testing.assert_allclose(found, expected, rtol=tolerance)
    found, expected = (jb.buckling(bracket(each), modes=2).factors for each in (by, "member"))
    assert found == pytest.approx(np.array(expected), rel=2e-5)
    found, expected = (jb.vibration(bracket(each), modes=3).omega for each in (by, "member"))
    assert found == pytest.approx(np.array(expected), rel=2e-5)


@pytest.mark.parametrize("by", [pytest.param("link", marks=pytest.mark.slow), "offset"])
def test_the_gradient_with_respect_to_an_arm(by):
    assert_derivative(lambda x: jb.second_order(bracket(by, x)).displacement("B").ux)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["link", "offset"])
def test_a_skew_arm_under_a_follower_load_in_space(by):
    def followed(by):
        model = bracket(by)
        return dataclasses.replace(model, loads=[jb.NodalLoad("B", fx=0.1, fy=-0.8, follower=0.3), model.loads[1]])

    found, expected = (jb.stability(followed(each)) for each in (by, "member"))
    assert found.factor == pytest.approx(float(expected.factor), rel=2e-5)
    found, expected = (jb.second_order(followed(each)) for each in (by, "member"))
    np.testing.assert_allclose(found.reaction("D")[:6], expected.reaction("D")[:6], rtol=1e-3)


def floor(height=1.0, load=0.0):
    """On four round posts, with its mass and its load at a node of its own."""
    corners = {i: (x, z) for i, (x, z) in enumerate([(3, 2), (-3, 2), (-3, -2), (3, -2)])}
    nodes = {f"{end}{i}": (x, height * (end == "T"), z) for i, (x, z) in corners.items() for end in "FT"}
    members = {i: jb.Member(f"F{i}", f"T{i}", dataclasses.replace(POST, Iy=1.0)) for i in corners}
    link = jb.Link(["centre", *(f"T{i}" for i in corners)], rigid=["ux", "uz", "ry"])
    masses = {"centre": {"ux": 2.0, "uz": 3.0, "ry": 20.0}}
    loads = [jb.NodalLoad("centre", fx=load, my=load)]
    return jb.Model(
        nodes | {"centre": (0, height, 0)},
        members,
        {f"F{i}": "fixed" for i in corners},
        loads,
        masses,
        up="y",
        links=[link],
    )


def test_a_floor_is_exact():
    state, twisting = jb.linear(floor(load=1.0)), 4 * (3 * 13 + 0.6)
    assert state.displacement("centre")[:6] == pytest.approx((1 / 12, 0, 0, 0, 1 / twisting, 0), rel=1e-12, abs=1e-15)
    assert state.displacement("T0").ux == pytest.approx(1 / 12 + 2 / twisting, rel=1e-12)
    assert jb.vibration(floor(), modes=3).omega ** 2 == pytest.approx([12 / 3, 12 / 2, twisting / 20], rel=1e-10)
    assert_derivative(lambda x: jb.vibration(floor(x), modes=3).omega[2])
    with pytest.raises(jb.ModelError, match="holds the node along uy"):
        jb.linear(dataclasses.replace(floor(), loads=[jb.NodalLoad("centre", fy=-1)]))


def test_a_link_passes_its_force_to_a_support():
    model = column(2, "link")
    state = jb.linear(
        dataclasses.replace(model, supports=model.supports | {"C": jb.Support("ux", settle={"ux": 0.13})})
    )
    assert state.reaction("C").fx == pytest.approx(0.13 / (1 / 3 + 0.5 + 0.25), rel=1e-11)


def bearing(stiffness):
    nodes = {"A": (0, 0), "B": (1, 0), "C": (1, 0), "D": (2, 0)}
    members = {name: jb.Member(*name, POST) for name in ("AB", "CD")}
    links = [jb.Link(["B", "C"], rigid=["ux"], springs={"uy": stiffness})]
    return jb.Model(nodes, members, {"A": "fixed", "D": "fixed"}, [jb.NodalLoad("B", fy=1)], links=links)


def test_a_spring_between_nodes():
    for stiffness in (0.0, 2.0, 1e14):
        assert jb.linear(bearing(stiffness)).reaction("D").fy == pytest.approx(
            -stiffness / (3 + 2 * stiffness), abs=1e-12
        )
    assert_derivative(lambda x: jb.linear(bearing(x)).displacement("C").uy)


def test_a_link_counts_in_the_test_for_a_mechanism():
    model = dataclasses.replace(bearing(1.0), supports={"A": "fixed", "D": "roller"})
    assert jb.linear(model).displacement("C").uy == pytest.approx(1 / 3)
    with pytest.raises(jb.ModelError, match="mechanism"):
        jb.linear(dataclasses.replace(model, links=[jb.Link(["B", "C"], rigid=["uy"])]))


@pytest.mark.parametrize(
    ("link", "words"),
    [
        (jb.Link(["B"], rigid=True), "two or more nodes"),
        (jb.Link(["B", "C"]), "joins nothing"),
        (jb.Link(["B", "C"], rigid=["Uy"]), 'Did you mean "uy"'),
        (jb.Link(["A", "B", "C"], springs={"ux": 1}), "between two nodes"),
        (jb.Link(["B", "C"], rigid=True, springs={"ux": 1}), "both rigid and on a spring"),
        (jb.Link(["B", "C"], springs={"ux": -1}), "link 1: springs.ux must be positive"),
    ],
)
def test_a_bad_link_is_named(link, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.linear(dataclasses.replace(bearing(1.0), links=[link]))

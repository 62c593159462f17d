import dataclasses

import jax
import numpy as np
import pytest
from frames import building

import jaxbeam as jb
from jaxbeam.analyses.driver import validate

SECTION = jb.Section(1, 1e12, 1)
PINS = ("start", "end")


def three_hinges(rise, unit=1.0, loads=()):
    return jb.Model(
        nodes={"A": (0, 0), "B": (unit, rise * unit), "C": (3 * unit, 0)},
        members={
            "AB": jb.Member("A", "B", SECTION, release="end"),
            "BC": jb.Member("B", "C", SECTION, release="start"),
        },
        supports={"A": "pinned", "C": "pinned"},
        loads=loads,
    )


def span(supports, **fields):
    return jb.Model({"A": (0, 0), "B": (2, 0)}, {"AB": jb.Member("A", "B", SECTION, **fields)}, supports)


def truss(panels, without=None):
    nodes = {f"{row}{i}": (i, y) for i in range(panels + 1) for row, y in (("b", 0), ("t", 1))}
    bars = [(f"b{i}", f"t{i}") for i in range(panels + 1)]
    bars += [(f"{one}{i}", f"{other}{i + 1}") for i in range(panels) for one, other in ("bb", "tt", "bt")]
    members = {a + b: jb.Member(a, b, SECTION, release=PINS) for a, b in bars if a + b != without}
    return jb.Model(nodes, members, {"b0": "pinned", f"b{panels}": "roller"})


def status(model):
    return validate(model, "linear").status


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_three_hinges_in_line_are_a_mechanism_in_any_units(unit):
    with pytest.raises(jb.ModelError, match='mechanism: node "B" can move along uy'):
        status(three_hinges(0.0, unit))
    assert status(three_hinges(1e-5, unit)) == jb.Status.OK


@pytest.mark.parametrize(
    ("model", "dof"),
    [
        (span({}), "u[xy]"),
        (span({"A": "roller", "B": "roller"}), "ux"),
        (span({"A": "pinned", "B": jb.Support("roller", angle=np.pi / 2)}), "uy"),
        (span({"A": jb.Support("pinned", springs={"rz": 0})}), "uy"),
        (span({"A": "fixed"}, release="start"), "uy"),
        (span({}, foundation=1), "ux"),
        (span({}, foundation=1, arc=1.0), "ux"),
    ],
)
def test_loose_spans(model, dof):
    with pytest.raises(jb.ModelError, match=f"mechanism.* along {dof}"):
        status(model)


def test_a_foundation_or_a_spring_holds():
    assert status(span({"A": jb.Support("ux")}, foundation=1e-9)) == jb.Status.OK
    assert status(span({"A": jb.Support("pinned", springs={"rz": 1e-9})})) == jb.Status.OK


def test_one_missing_diagonal_in_a_long_truss():
    assert status(truss(150)) == jb.Status.OK
    with pytest.raises(jb.ModelError, match="mechanism"):
        status(truss(150, without="b70t71"))


def test_nothing_resists_a_couple_on_a_pin():
    with pytest.raises(jb.ModelError, match=r'load 1 on node "B".*mechanism'):
        status(three_hinges(1.0, loads=[jb.NodalLoad("B", mz=1)]))


def test_under_a_transform_it_is_a_status():
    found = jax.jit(jax.vmap(lambda rise: status(three_hinges(rise))))(np.array([0.3, 0.0, np.nan]))
    assert found.tolist() == [jb.Status.OK, jb.Status.MECHANISM, jb.Status.INVALID_MODEL]


@pytest.mark.parametrize(("angle", "expected"), [(0.3, jb.Status.OK), (np.pi / 2, jb.Status.MECHANISM)])
def test_known_supports_under_a_traced_load(angle, expected):
    def loaded(force):
        model = span({"A": "pinned", "B": jb.Support("roller", angle=angle)})
        return status(jb.Model(model.nodes, model.members, model.supports, [jb.NodalLoad("B", fx=force)]))

    assert jax.jit(loaded)(1.0) == expected


def test_reactions_through_one_point_hold_nothing():
    nodes = {"A": (3, 1), "B": (-1, 2), "C": (0.5, -2)}
    members = {a + b: jb.Member(a, b, SECTION) for a, b in ("AB", "BC")}

    def on_rollers(miss):
        angles = {name: np.arctan2(y - 0.2, x - 0.7) + miss * (name == "C") for name, (x, y) in nodes.items()}
        return jb.Model(nodes, members, {name: jb.Support("ux", angle=angle) for name, angle in angles.items()})

    assert status(on_rollers(0.5)) == status(on_rollers(1e-5)) == jb.Status.OK
    with pytest.raises(jb.ModelError, match="mechanism"):
        status(on_rollers(0.0))


def test_a_large_hinged_building_stands_only_if_it_is_braced():
    model = building(4, 6, 4)
    beams = {load.member for load in model.loads[:-1]}
    hinged = {name: dataclasses.replace(model.members[name], release=("start", "end")) for name in beams}
    model = dataclasses.replace(model, members=model.members | hinged, supports=dict.fromkeys(model.supports, "pinned"))
    with pytest.raises(jb.ModelError, match="mechanism"):
        jb.linear(model)
    tops = {node: jb.Support(["ux", "uz", "ry"]) for node in model.nodes if ", 6, " in node}
    state = jb.linear(dataclasses.replace(model, supports=model.supports | tops))
    assert float(state.node_reactions[1].sum()) == pytest.approx(0.2 * len(beams), rel=1e-10)

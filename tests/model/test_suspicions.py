"""Warnings about models that are not what was meant, and the order and immutability of every model."""

import copy
import dataclasses
import itertools
import math
import pickle
import threading
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxbeam as jb
from jaxbeam import errors
from jaxbeam.model import naming
from jaxbeam.model.suspicions import coincidences, warn_if_suspicious

SECTION = jb.Section(1, 100, 1, G=1, J=1, Iy=0.1)


def model_of(nodes, pairs, supports=None, **members):
    members |= {f"{a}{b}": jb.Member(a, b, SECTION) for a, b in pairs}
    return jb.Model(nodes, members, supports or {next(iter(nodes)): "fixed"})


def doubts(model):
    with warnings.catch_warnings(record=True, action="always") as warned:
        warn_if_suspicious(model)
    return [str(warning.message) for warning in warned]


def test_twins_are_named_by_the_warning_the_mechanism_and_the_loose_node():
    nodes = {"A": (0, 0), "B": (5, 0), "C": (5, 1e-9), "D": (10, 0)}
    with pytest.warns(jb.ModelWarning, match='nodes "B" and "C" are at one place') as warned:
        jb.linear(model_of(nodes, ["AB", "CD"], {"A": "fixed", "D": "fixed"}))
    assert [warning.filename for warning in warned] == [__file__]
    with pytest.raises(jb.ModelError, match=r'mechanism.*"B" and "C" are at one place'):
        jb.linear(model_of(nodes, ["AB", "CD"]))
    with pytest.raises(jb.ModelError, match=r'"C" belongs to no member.*"B" and "C" are at one place'):
        model_of(nodes, ["AB", "BD"])
    with pytest.raises(jb.ModelError, match=r'"B" belongs to no member.*"B" lies on member "AD"'):
        model_of({"A": (0, 0), "B": (5, 0), "D": (10, 0)}, ["AD"])


@pytest.mark.parametrize(
    ("point", "arc", "touches"),
    [
        ((3.333, 1.111), None, True),
        ((3.333, 1.13), None, False),
        ((9.3, 3.1), None, False),
        ((4.5, 1.5), 1.0, False),
        ((6, -3), math.pi, True),
        ((3, 6), math.pi, False),
        ((3, 6), -math.pi, True),
    ],
)
def test_a_node_on_a_straight_member_or_on_an_arc(point, arc, touches):
    nodes = {"A": (0, 0), "B": (9, 3), "C": point, "D": (point[0], 20)}
    found = doubts(model_of(nodes, ["CD"], rafter=jb.Member("A", "B", SECTION, arc=arc)))
    assert [message.partition(",")[0] for message in found] == ['node "C" lies on member "rafter"'] * touches


def test_short_members_and_crossed_braces_are_no_cause():
    nodes = {"A": (0, 0), "B": (1e-5, 0), "C": (4, 0), "D": (4, 3), "E": (0, 3)}
    assert doubts(model_of(nodes, ["AB", "BC", "CD", "DE", "AD", "EC"])) == []


def test_the_search_of_a_large_frame_finds_what_trying_every_pair_does():
    random, side = np.random.default_rng(0), 12
    nodes = {f"{i}.{j}.{k}": (i, j, k) for i, j, k in itertools.product(range(side), repeat=3)}
    names, points = list(nodes), np.array(list(nodes.values()))
    ends = np.array([(i, j) for i, j in enumerate(random.integers(len(names), size=len(names))) if i != j])
    members = {str(n): jb.Member(names[i], names[j], SECTION) for n, (i, j) in enumerate(ends)}
    expected = set()
    for n, (a, b) in enumerate(points[ends]):
        inside = ~np.cross(points - a, b - a).any(axis=1) & (((points - a) * (points - b)).sum(axis=1) < 0)
        expected |= {(names[i], str(n), False) for i in np.flatnonzero(inside)}
    model = jb.Model({names[i]: nodes[names[i]] for i in np.unique(ends)}, members)
    assert len(expected) > 100
    assert set(coincidences(model)) == expected
    assert doubts(model)[9].endswith(f"The model has {len(expected) - 10} more like this.")


@pytest.mark.parametrize(
    ("top", "z_axis", "count"),
    [
        ((0, 1e-3, 3), None, 1),
        ((0.2, 0, -3), None, 1),
        ((0, 1e-3, 3), (1, 0, 0), 0),
        ((0, 0, 3), None, 0),
        ((1, 0, 3), None, 0),
    ],
)
def test_a_member_that_is_nearly_along_z(top, z_axis, count):
    found = doubts(model_of({"A": (0, 0, 0), "B": top}, [], post=jb.Member("A", "B", SECTION, z_axis=z_axis)))
    assert sum('"post"' in message and "z_axis" in message for message in found) == len(found) == count


def test_a_support_turned_in_degrees_even_under_jit():
    def tip(EI):
        members = {"m": jb.Member("A", "B", jb.Section(1, 1, EI))}
        model = jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": jb.Support("fixed", angle=30)})
        return jb.linear(model).displacement("B").uy

    with pytest.warns(jb.ModelWarning, match="Angles are in radians: 30 degrees is 0.523599"):
        jax.eval_shape(tip, 1.0)


def test_silence_in_one_thread_is_none_in_another():
    with errors.silencing(jb.UnstableWarning), pytest.warns(jb.UnstableWarning) as warned:
        errors.warn("here", jb.UnstableWarning)
        (thread := threading.Thread(target=errors.warn, args=("there", jb.UnstableWarning))).start()
        thread.join()
    assert [str(warning.message) for warning in warned] == ["there"]


BRIDGE = jb.Model(
    nodes={"w": (0, 0), "m": (9, 0), "e": (14, 0)},
    members={"west": jb.Member("w", "m", SECTION), "east": jb.Member("m", "e", SECTION)},
    supports={"w": "pinned", "m": "roller", "e": jb.Support("uy", springs={"ux": 1, "rz": 0})},
    loads=[jb.LineLoad("west", qy=-1, case="z"), jb.LineLoad("east", qy=-1, case="a")],
    masses={"w": 1, "e": 2},
    combinations={"second": {"z": 1, "a": 2}, "first": {"a": 1}},
)


def order(model):
    tables = model.nodes, model.members, model.supports, model.masses, model.combinations
    return [list(table) for table in (*tables, model.combinations["second"], model.supports["e"].springs)]


@pytest.mark.parametrize(
    "transform",
    [
        jax.jit(lambda model: model),
        eqx.filter_jit(lambda model: model),
        jax.grad(lambda model: model.nodes["m"][0]),
        lambda model: jax.vmap(lambda own: own)(jax.tree.map(lambda a: np.full(2, a), model)),
        lambda model: jax.jit(lambda own: own)(eqx.tree_at(lambda own: own.nodes, model, dict(model.nodes))),
        lambda model: pickle.loads(pickle.dumps(model)),
        copy.deepcopy,
    ],
)
def test_a_model_keeps_its_order(transform):
    assert order(transform(BRIDGE)) == order(BRIDGE)
    assert order(BRIDGE)[:2] == [["w", "m", "e"], ["west", "east"]]


def test_the_default_path_of_an_influence_line_under_jit():
    """The moment over the middle support is greatest with the force at L/√3 along the longer span."""
    line = jax.jit(lambda model: jb.influence(model, of={"member": "west", "at": 9.0, "value": "M"}).min)
    assert line(BRIDGE.combined("first")).position == pytest.approx(9 / 3**0.5)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.supports.__setitem__("m", "fixed"),
        lambda model: model.nodes.pop("m"),
        lambda model: model.members.clear(),
        lambda model: model.masses.update(m=1),
        lambda model: model.combinations["first"].setdefault("z", 1),
        lambda model: model.supports["e"].springs.__delitem__("ux"),
        lambda model: model.members["west"].springs.__setitem__("end", 1),
    ],
)
def test_a_model_cannot_be_changed(change):
    with pytest.raises(jb.ModelError, match=r"immutable.*dataclasses\.replace"):
        change(BRIDGE)


def test_a_changed_copy():
    changed = dataclasses.replace(BRIDGE, supports=BRIDGE.supports | {"m": "fixed"})
    assert (changed.supports["m"].fix, BRIDGE.supports["m"].fix) == (("fixed",), ("roller",))


def test_the_loads_are_read_no_more_often_for_more_combinations(monkeypatch):
    calls, actions = [], naming.actions
    monkeypatch.setattr(naming, "actions", lambda *given: calls.append(1) or actions(*given))
    dataclasses.replace(BRIDGE, combinations={str(i): {"a": 1, "z": i} for i in range(400)})
    assert len(calls) <= 2

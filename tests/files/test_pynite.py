"""`jb.from_pynite`, against Pynite's own results."""

import itertools

import jax
import numpy as np
import pytest
from Pynite import FEModel3D

import jaxbeam as jb

HINGES = {"Ryi": True, "Rzi": True, "Ryj": True, "Rzj": True}


def table(seed=0, skew=0.0):
    """Four legs and a ring of beams, with a joist that lands in the middle of two of them."""
    frame, random = FEModel3D(), np.random.default_rng(seed)
    frame.add_material("steel", 2e8, 8e7, 0.25, 77.0)
    frame.add_section("I", 5e-3, 6e-6, 8e-5, 2e-6)
    corners = {"A": (0, 0), "B": (6, 0), "C": (6, 4), "D": (0, 4)}
    for name, (x, z) in corners.items():
        frame.add_node(f"{name}0", x + 0.05 * (name == "B"), 0, z + 0.03 * (name == "B"))
        frame.add_node(name, *((x, 3, z) + skew * random.normal(size=3)))
        frame.def_support(f"{name}0", *[True] * 6)
        ends = (name, "D0") if name == "D" else (f"{name}0", name)
        frame.add_member(f"leg {name}", *ends, "steel", "I", rotation=90 * random.random())
    for a, b in itertools.pairwise("ABCDA"):
        frame.add_member(a + b, a, b, "steel", "I")
    for name, pair in (("E", "AB"), ("F", "CD")):
        frame.add_node(name, *np.mean([[getattr(frame.nodes[n], axis) for axis in "XYZ"] for n in pair], axis=0))
    frame.add_member("EF", "E", "F", "steel", "I")
    return frame


def assert_agreement(frame, linear=True):
    """Also the moments along the undivided members, which shows that the local axes are the same."""
    model = jb.from_pynite(frame)
    frame.analyze_linear() if linear else frame.analyze()
    result = jb.combinations(model, jb.linear)
    assert result.names == tuple(frame.load_combos)
    for name, state in result.combinations.items():
        moves = [[getattr(node, key + axis)[name] for key in "DR" for axis in "XYZ"] for node in frame.nodes.values()]
        feet = "A0", "B0", "C0", "D0"
        forces = [[getattr(frame.nodes[n], f"Rxn{k}{a}")[name] for k in "FM" for a in "XYZ"] for n in feet]
        pairs = [([state.displacement(node)[:6] for node in frame.nodes], moves)]
        pairs += [([state.reaction(node)[:6] for node in feet], forces)]
        theirs = [-frame.members[leg].moment("Mz", 1.0, name) for leg in ("leg A", "leg B", "leg D")]
        pairs += [([state.along(leg, 1.0).M for leg in ("leg A", "leg B", "leg D")], theirs)]
        for found, expected in pairs:
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("skew", [0.0, 0.4])
def test_releases_springs_loads_and_combinations(skew):
    frame = table(skew=skew)
    frame.def_releases("EF", **HINGES, Rxi=True)
    frame.def_releases("AB", Rzi=True, Ryj=True)
    frame.def_releases("BC", Dxj=True)
    frame.def_releases("DA", Dyi=True)
    frame.def_support("C0", True, False, True, False, True, False)
    frame.def_support_spring("C0", "DY", 2e4)
    frame.def_support_spring("C0", "RZ", 3e3)
    frame.def_node_disp("A0", "DY", -0.002)
    frame.add_spring("AB", "A0", "B", 5e3)
    frame.add_member_self_weight("FY", -1, "dead")
    for member, way in zip(itertools.cycle(("AB", "EF", "leg B")), ("Fx", "Fy", "Fz", "FX", "FY", "FZ"), strict=False):
        frame.add_member_dist_load(member, way, -3, 2, 0.5, 2.5 + 2 * (member == "AB"), "live")
        frame.add_member_pt_load(member, way, 4, 1.2 + 3 * (member == "AB"), "live")
        frame.add_member_pt_load("CD", way.replace("F", "M"), 2, 4.0, "wind")
    frame.add_node_load("C", "FZ", 5, "wind")
    frame.add_node_load("C", "MY", 5, "idle")
    frame.add_load_combo("ULS", {"dead": 1.35, "live": 1.5, "snow": 0.7})
    frame.add_load_combo("storm", {"dead": 1.0, "wind": -1.5})
    assert_agreement(frame)


def test_what_acts_one_way():
    frame = table()
    for name, ends in (("up", ("A0", "D")), ("down", ("D0", "A"))):
        frame.add_member(name, *ends, "steel", "I", tension_only=True)
        frame.def_releases(name, **HINGES, Rxi=True)
    frame.add_spring("prop", "C0", "F", 1e4, comp_only=True)
    frame.def_support_spring("E", "DY", 1e4, "-")
    frame.add_node_load("A", "FZ", 20)
    frame.add_member_dist_load("EF", "FY", -5, -5)
    for name, factor in (("down", 1), ("up", -1)):
        frame.add_load_combo(name, {"Case 1": factor})
    assert_agreement(frame, linear=False)


def test_a_frame_with_no_combinations_is_solved_as_it_is_and_has_gradients(tmp_path):
    frame = FEModel3D()
    frame.add_material("m", 2.0, 1.0, 0.0, 9.0)
    frame.add_section("s", 1.0, 5.0, 3.0, 1.0)
    frame.add_member("M", frame.add_node("A", 0, 0, 0), frame.add_node("B", 0, 0, 2), "m", "s")
    frame.def_support("A", *[True] * 6)
    frame.add_node_load("B", "FY", -9)
    model = jb.from_pynite(frame, g=3.0)
    assert jb.linear(model).displacement("B").uy == pytest.approx(-4)
    slopes = jax.grad(lambda model: jb.linear(model.combined("Combo 1")).displacement("B").uy)(model)
    assert (slopes.members["M"].section.I, model.members["M"].section.density) == pytest.approx((4 / 3, 3))
    jb.save(model, tmp_path / "model.toml")
    assert jb.load(tmp_path / "model.toml") == model


def test_what_has_no_counterpart_is_named():
    frame = table()
    frame.add_member("brace", "A0", "D", "steel", "I", tension_only=True)
    with pytest.raises(jb.ModelError, match='member "brace" is tension-only'):
        jb.from_pynite(frame)
    frame.add_quad("slab", *"ABCD", 0.2, "steel")
    with pytest.raises(jb.ModelError, match=r'quad "slab".*plates'):
        jb.from_pynite(frame)
    with pytest.raises(jb.ModelError, match="FEModel3D"):
        jb.from_pynite("frame.toml")

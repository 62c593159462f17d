"""Frames for large displacements in space."""

import dataclasses

import numpy as np

import jaxbeam as jb

SOLID = jb.Section(1.0, 300.0, 2.0, G=0.4, Iy=1.0, J=1.5)
OPEN = dataclasses.replace(SOLID, Cw=0.05, shear_centre=(0.05, -0.08), wagner=(0.1, -0.06), wagner_warping=0.2)
FACTOR = np.random.default_rng(0).normal(size=(6, 6))
BLADE = (FACTOR @ FACTOR.T / 6 + np.eye(6)) * np.outer(*[[15, 8, 9, 0.7, 0.8, 1]] * 2)


def cantilever(section, *loads, tip=(1, 0, 0), supports=None, **fields):
    members = {"AB": jb.Member("A", "B", section, **fields)}
    return jb.Model({"A": (0, 0, 0), "B": tip}, members, {"A": "fixed"} | (supports or {}), loads)


def crank(rotation=None):
    """Every kind of member and of load. With a `rotation`, the whole of it is turned."""

    def turned(vector, kind=None):
        vector = vector if rotation is None else rotation.apply(vector).tolist()
        return vector if kind is None else dict(zip((kind + axis for axis in "xyz"), vector, strict=True))

    heated = dataclasses.replace(SOLID, As=60.0, Asz=40.0, expansion=1e-3, depth=0.1, width=0.2)
    tapered = jb.Section(1.0, jb.Taper(300, 200), jb.Taper(2, 1), G=0.4, Iy=jb.Taper(0.8, 1.2), J=jb.Taper(2, 1))
    nodes = {"A": (0, 0, 0), "B": (0.6, 0.1, 0), "C": (0.8, 0.7, 0.1), "D": (1.0, 0.6, 0.7)}
    members = {
        "AB": jb.Member("A", "B", heated, z_axis=turned((0, 0, 1)), foundation=3.0, roll=0.3),
        "BC": jb.Member("B", "C", SOLID, z_axis=turned((0, 0.2, 1)), arc=1.1, roll=0.4),
        "CD": jb.Member("C", "D", tapered, z_axis=turned((1, 1, 0)), twist=0.9),
    }
    loads = [
        jb.NodalLoad("D", **turned((0.2, 0.1, -0.2), "f"), **turned((0.2, -0.1, 0.3), "m")),
        jb.NodalLoad("C", **turned((0.1, 0.3, -0.2), "f"), **turned((0.1, 0.2, 0), "m"), follower=0.6),
        jb.PointLoad("BC", 0.3, **turned((0, 0.2, -0.4), "f"), **turned((0.3, 0, 0.1), "m"), offset=(0.1, -0.1)),
        jb.PointLoad("CD", 0.2, fy=0.3, mx=0.2, local=True, follower=1.0),
        jb.LineLoad("AB", **turned((0, -0.5, 0.3), "q"), end=0.4),
        jb.LineLoad("BC", qx=(0.3, 0.6), qz=0.2, my=(0.0, 0.4), local=True, offset=(0.05, 0.1)),
        jb.LineLoad("CD", **turned((0.3, 0, -0.3), "q"), **turned((0, 0.2, 0.1), "m"), follower=1.0, start=0.1),
        jb.Temperature("AB", uniform=20, difference=(10, 30), difference_z=-25),
    ]
    return jb.Model({name: turned(point) for name, point in nodes.items()}, members, {"A": "fixed"}, loads)


def in_space(model):
    """A plane model, stiff out of its plane and held in it at its supports."""
    members = {
        name: dataclasses.replace(
            member, section=dataclasses.replace(member.section, G=member.section.G or 1.0, Iy=30.0, J=50.0)
        )
        for name, member in model.members.items()
    }
    supports = {}
    for name, support in model.supports.items():
        held = {"fixed": ("ux", "uy", "rz"), "pinned": ("ux", "uy"), "roller": ("uy",)}
        fix = [dof for word in support.fix for dof in held.get(word, [word])]
        supports[name] = dataclasses.replace(support, fix=[*fix, "uz", "rx", "ry"])
    nodes = {name: (*point, 0.0) for name, point in model.nodes.items()}
    return dataclasses.replace(model, nodes=nodes, members=members, supports=supports)


def jointed(load=1.0, follower=None, arm=1.0):
    """Releases, a semi-rigid joint, a bar, offsets, links of each kind, and a skew support that is partly held."""
    nodes = {"A": (0, 0, 0), "B": (0.1, 1, 0.1), "C": (1.2, 1.1, 0.3), "D": (1.3, 0, 0.2), "E": (0.5, 0, 1)}
    nodes |= {"F": (0.2, 1.3, 0.2), "G": (0.6, 1.1, 1.1)}
    members = {
        "AB": jb.Member("A", "B", SOLID, offsets={"end": (0.05, -0.1 * arm, 0)}),
        "BC": jb.Member("B", "C", SOLID, springs={"end": 3.0}),
        "DC": jb.Member("D", "C", SOLID, release={"start": ["rx"]}, offsets={"start": (0, 0.1, 0.05)}),
        "EG": jb.Member("E", "G", SOLID),
        "GC": jb.Member("G", "C", SOLID, release="end"),
        "EF": jb.Member("E", "F", jb.Section(1.0, 2.0), kind="bar"),
    }
    foot = jb.Support(["ux", "uy", "uz", "rx"], springs={"rz": 2.0}, settle={"rx": 0.1 * load}, angle=0.3)
    links = [jb.Link(["B", "F"], rigid=True), jb.Link(["C", "G"], rigid=["ux", "uz", "ry"])]
    links.append(jb.Link(["B", "G"], springs={"uy": 2.0, "rx": 1.0}))
    loads = [
        jb.NodalLoad("F", fx=3 * load, fy=-load, fz=4 * load, follower=follower),
        jb.NodalLoad("C", my=2 * load, fz=load),
    ]
    return jb.Model(nodes, members, {"A": "fixed", "D": foot, "E": "pinned"}, loads, links=links)

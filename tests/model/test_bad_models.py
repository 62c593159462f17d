import re

import numpy as np
import pytest

import jaxbeam as jb

SECTION = jb.Section(1, 100, 1)


def member(section=SECTION, end="tip", **fields):
    return {"members": {"beam": jb.Member("root", end, section, **fields)}}


def support(*fix, **fields):
    return {"supports": {"root": jb.Support(*fix, **fields)}}


FAULTS = [
    (member(end="tipp"), 'member "beam": unknown node "tipp". Did you mean "tip"?'),
    (member(end="root"), 'member "beam" has zero length'),
    (member(release="ends"), 'unknown release "ends". Did you mean "end"?'),
    (member(arc=180), "radians"),
    (member(foundation=-1), "foundation must be positive"),
    (member(z_axis=(0, 0, 1)), "z_axis"),
    (member("steel"), "must be a Section"),
    (member(jb.Section(0, 1, 1)), 'member "beam": E must be positive'),
    (member(jb.Section(-1, -1, -1)), "must be positive"),
    (member(jb.Section(1, np.inf, 1)), "A is NaN or infinite"),
    (member(jb.Section("1", 1, 1)), "E must be a real number"),
    (member(jb.Section(1, 1, np.ones(3))), "I must be one number"),
    ({"members": {}}, "no members"),
    ({"nodes": {"root": (0, 0), "tip": (np.nan, 0)}}, 'node "tip": x is NaN'),
    ({"nodes": {"root": (0.3, 0), "tip": (0.1 + 0.2, 0)}}, 'member "beam": it has zero length'),
    ({"nodes": {"root": (0, 0), "tip": (1, 0, 0)}}, 'node "tip" has 3 coordinates'),
    ({"nodes": {"root": (0, 0, 0), "tip": (1, 0, 0)}}, "a space model needs G"),
    ({"nodes": {"root": (0, 0), "tip": (1, 0), "stray": (2, 0)}}, 'node "stray" belongs to no member'),
    ({"supports": {"Root": "fixed"}}, 'Did you mean "root"?'),
    ({"supports": {"root": "fixd"}}, 'Did you mean "fixed"?'),
    (support(["ux", "uz"]), 'unknown restraint "uz"'),
    (support("pinned", springs={"rz": -1}), 'node "root": springs.rz must be positive'),
    (support("fixed", springs={"rz": 1}), "both fixed and on a spring"),
    (support("pinned", settle={"rz": 1}), "nothing holds it"),
    ({"masses": {"tip": -1}}, "mass must be positive"),
    ({"loads": [jb.NodalLoad("top", fy=1)]}, 'load 1: unknown node "top"'),
    ({"loads": [jb.NodalLoad("tip", fz=1)]}, "fz lies out of the plane"),
    ({"loads": [jb.NodalLoad("tip"), jb.LineLoad("beam", qy=(1, np.nan))]}, 'load 2 on member "beam": qy is NaN'),
    ({"loads": [jb.LineLoad("bean", qy=1)]}, 'Did you mean "beam"?'),
    ({"loads": [jb.LineLoad("beam", qy=(1, 2, 3))]}, "qy takes 2 numbers"),
    ({"loads": [jb.LineLoad("beam", qy=1, end=2.5)]}, "end = 2.5 is off the member, which runs from 0 to 2"),
    ({"loads": [jb.LineLoad("beam", qy=1, start=1.5, end=1)]}, "start = 1.5 lies beyond end = 1"),
    ({"loads": [jb.PointLoad("beam", -0.1, fy=1)]}, "at = -0.1 is off the member"),
    ({"loads": [jb.PointLoad("beam", 1, fy=1, offset=(0, 1))]}, "offset.z lies out of the plane"),
    ({"loads": jb.NodalLoad("tip")}, "list of loads"),
]


@pytest.mark.parametrize(("change", "words"), FAULTS, ids=[words for _, words in FAULTS])
def test_the_error_names_the_place_and_the_cause(change, words):
    sound = {"nodes": {"root": (0, 0), "tip": (2, 0)}, **member(), **support("fixed")}
    with pytest.raises(jb.ModelError, match=re.escape(words)):
        jb.large_displacement(jb.Model(**(sound | change)))

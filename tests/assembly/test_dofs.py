"""The map of degrees of freedom."""

import numpy as np
import pytest

import jaxbeam as jb
from jaxbeam.assembly.dofs import dof_map
from jaxbeam.model.packing import pack


def dofs_of_a_portal(dimension):
    """One base is fixed and one pinned, and the beam has a hinge."""
    section = jb.Section(E=1.0, A=1.0, I=1.0, Cw=1.0)
    points = {"A": (0, 0, 0), "B": (0, 1, 0), "C": (1, 1, 0), "D": (1, 0, 0)}
    members = {name: jb.Member(*name, section, release=("end",) * (name == "BC")) for name in ("AB", "BC", "CD")}
    nodes = {name: point[:dimension] for name, point in points.items()}
    return dof_map(pack(jb.Model(nodes, members, {"A": "fixed", "D": "pinned"})).layout)


# In space: two joints of six, three rotations at the pin, two at the hinge, and the warping of five ends.
@pytest.mark.parametrize(("dimension", "count"), [(2, 2 * 3 + 1 + 1), (3, 2 * 6 + 3 + 2 + 5)])
def test_the_free_degrees_of_freedom_are_counted_and_gather_is_the_transpose_of_scatter(dimension, count):
    dofs, random = dofs_of_a_portal(dimension), np.random.default_rng(0)
    assert dofs.size == count
    free = random.normal(size=count)
    moves = [np.asarray(part) for part in dofs.scatter(free)]
    forces = [random.normal(size=part.shape) for part in moves]
    assert np.asarray(dofs.gather(*forces)) @ free == pytest.approx(sum(map(np.vdot, forces, moves)), rel=1e-12)

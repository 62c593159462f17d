"""The element's public matrices: textbook blocks, rigid motions, and Aida and Iwasa's table."""

import numpy as np
import pytest
import scipy.linalg

import jaxbeam as jb

ROD = jb.Section(1.0, 1e6, 1.0, density=1e-6, Iy=1.44, G=1.0, J=2.0, Cw=0.0, shear_centre=(0, 0), wagner=(0, 0))
BENDING = np.array([1, 5, 8, 12])
NONE = dict.fromkeys(("N", "V", "Vz", "T", "My", "M", "B"), (0.0, 0.0))


def matrices(section, length, stresses, **load):
    found = jb.thin_walled_matrices(
        section, length, stresses=NONE | stresses, loads=[jb.LineLoad("", follower=1, **load)]
    )
    return jb.ElementMatrices(*map(np.asarray, found))


def test_the_bending_blocks_are_the_textbook_ones():
    found, block = matrices(ROD, 1.0, {"N": (30.0, 30.0)}), np.ix_(BENDING, BENDING)
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    tension = [[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]
    np.testing.assert_allclose(
        [found.stiffness[block], 420 * found.mass[block], found.initial_stress[block]],
        [stiffness, mass, tension],
        rtol=1e-12,
    )


def test_a_rigid_turn_carries_the_end_forces_round():
    """Forces turn with the member, and semi-tangential moments by half as much. This fixes every second-order term."""
    section = jb.Section(
        1.0, 9.0, 2.0, density=1.0, Iy=1.0, G=1.0, J=0.1, Cw=0.3, shear_centre=(0.2, -0.3), wagner=(0.4, 0.5)
    )
    length, turn, force, moment = 2.0, np.array([0.3, -0.7, 0.5]), np.array([1.0, 2.0, 3.0]), np.array([4.0, 5.0, 6.0])
    at_end = moment - length * np.cross([1, 0, 0], force)
    torque = moment[0] - 0.2 * force[2] - 0.3 * force[1]
    ends = {"N": force[0], "V": -force[1], "Vz": force[2], "T": torque, "B": 7.0}
    stresses = {key: (value, value) for key, value in ends.items()} | {"My": (5.0, at_end[1]), "M": (6.0, at_end[2])}
    found = matrices(section, length, stresses)

    rigid = np.concatenate([[0, 0, 0], turn, [0], np.cross(turn, [length, 0, 0]), turn, [0]])
    turned = [np.cross(turn, force), np.cross(turn, moment) / 2, np.cross(turn, at_end) / 2]
    expected = np.concatenate([-turned[0], -turned[1], [0], turned[0], turned[2], [0]])
    np.testing.assert_allclose(found.stiffness @ rigid, 0, atol=1e-13)
    # The classical theory leaves out the stretch, and with it the change in the axial forces.
    across = np.arange(14) % 7 != 0
    np.testing.assert_allclose((found.initial_stress @ rigid)[across], expected[across], atol=1e-12)


def paper(load, distributed, root, tip, elements):
    """The first loss of stability of a row of cubic elements, under a follower thrust or torque."""
    size, places = 7 * (elements + 1), np.linspace(1, 0, elements + 1) if distributed else np.ones(elements + 1)
    stiffness, mass, raised = np.zeros((3, size, size))
    for i in range(elements):
        stresses = {"N": tuple(-places[i : i + 2])} if load == "thrust" else {"T": tuple(places[i : i + 2])}
        line = {"qx": -1.0 * distributed * (load == "thrust"), "mx": 1.0 * distributed * (load == "torque")}
        found, own = matrices(ROD, 1 / elements, stresses, **line), slice(7 * i, 7 * i + 14)
        stiffness[own, own] += found.stiffness
        mass[own, own] += found.mass
        raised[own, own] += found.initial_stress - found.follower
    if not distributed and load == "thrust":
        raised[-6, -2] += 1
    elif not distributed:
        raised[-3:-1, -3:-1] -= np.array([[0, 1], [-1, 0]]) / 2

    moves = np.isin(np.arange(size) % 7, (1, 5) if load == "thrust" else (1, 2, 4, 5))
    moves[[*root, *(size - 7 + dof for dof in tip)]] = False
    stiffness, mass, raised = (a[np.ix_(moves, moves)] for a in (stiffness, mass, raised))

    def fails(factor):
        squares = np.sort(scipy.linalg.eigvals(stiffness + factor * raised, mass))[:4]
        return abs(squares.imag).max() > 1e-6 or squares[0].real < 0

    high = next(filter(fails, 0.5 * 1.05 ** np.arange(120)))
    low = high / 1.05
    for _ in range(20):
        low, high = (low, (low + high) / 2) if fails((low + high) / 2) else ((low + high) / 2, high)
    return high


CLAMPED, PINNED = range(7), (1, 2)
TABLE = [
    ("thrust", False, CLAMPED, (), 20.07),
    ("thrust", True, CLAMPED, (), 40.13),
    ("thrust", True, CLAMPED, PINNED, 57.13),
    ("thrust", True, PINNED, PINNED, 18.96),
    ("thrust", True, CLAMPED, CLAMPED, 80.63),
    ("torque", False, CLAMPED, (), 0.710),
    ("torque", True, CLAMPED, (), 1.157),
]


@pytest.mark.parametrize(("load", "distributed", "root", "tip", "printed"), TABLE)
def test_the_papers_table(load, distributed, root, tip, printed):
    assert paper(load, distributed, root, tip, elements=5) == pytest.approx(
        printed, abs=0.005 if printed > 2 else 0.0005
    )


def test_bad_input():
    with pytest.raises(jb.ModelError, match='unknown resultant "Mz"'):
        jb.thin_walled_matrices(ROD, 1.0, stresses={"Mz": 1.0})
    with pytest.raises(jb.ModelError, match="needs G"):
        jb.thin_walled_matrices(jb.Section(1, 1, 1), 1.0)
    with pytest.raises(jb.ModelError, match="length must be positive"):
        jb.thin_walled_matrices(ROD, -1.0)

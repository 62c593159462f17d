"""Least weight under limits on stress: the 10-bar and the 72-bar truss of the textbooks, and a portal frame.

One smooth maximum stands for all the stresses of each. It errs on the safe side, so the trusses come out a little above
their published optima, 1593.2 lb and 379.6 lb (Schmit and Farshi, 1974).
"""

import itertools

import jax.numpy as jnp
import numpy as np

import jaxbeam as jb

SHARPNESS = 500


def truss(nodes, bars, areas, feet, loads):
    """Of aluminium, in kips and inches."""
    members = {i: jb.Member(*bar, jb.Section(1e4, areas[i]), kind="bar") for i, bar in enumerate(bars)}
    return jb.Model(nodes, members, dict.fromkeys(feet, "pinned"), loads)


def pounds(nodes, bars, areas):
    return 0.1 * areas @ np.array([np.linalg.norm(np.subtract(nodes[a], nodes[b])) for a, b in bars])


def ten_bars():
    nodes = {1: (720, 360), 2: (720, 0), 3: (360, 360), 4: (360, 0), 5: (0, 360), 6: (0, 0)}
    bars = [(5, 3), (3, 1), (6, 4), (4, 2), (3, 4), (1, 2), (5, 4), (6, 3), (3, 2), (4, 1)]

    def excess(areas):
        state = jb.linear(truss(nodes, bars, areas, (5, 6), [jb.NodalLoad(node, fy=-100) for node in (2, 4)]))
        return jb.smooth_max(state.stresses.max, SHARPNESS) / 25 - 1

    return jb.optimize(
        lambda x: pounds(nodes, bars, x), np.full(10, 10.0), bounds=(0.1, None), inequalities=excess, tolerance=1e-6
    )


def seventy_two_bars():
    """A tower of four storeys. The posts, the braces, the edges and the diagonals of each have one area."""
    corners = [(0, 0), (120, 0), (120, 120), (0, 120)]
    nodes = {4 * level + i: (*corner, 60 * level) for level in range(5) for i, corner in enumerate(corners)}
    ring = [(i, (i + 1) % 4) for i in range(4)]
    storey = [[(i, i + 4) for i in range(4)], [pair for a, b in ring for pair in ((a, b + 4), (b, a + 4))]]
    storey += [[(a + 4, b + 4) for a, b in ring], [(4, 6), (5, 7)]]
    groups = [[(a + 4 * level, b + 4 * level) for a, b in group] for level in range(4) for group in storey]
    bars, sizes = list(itertools.chain(*groups)), np.array(list(map(len, groups)))
    loads = [jb.NodalLoad(16, fx=5, fy=5, fz=-5, case="skew")]
    loads += [jb.NodalLoad(node, fz=-5, case="down") for node in range(16, 20)]

    def excess(areas):
        results = jb.combinations(truss(nodes, bars, jnp.repeat(areas, sizes), range(4), loads), jb.linear)
        stresses = jnp.stack([state.stresses.max for state in results.combinations.values()])
        sway = jnp.array(results["skew"].displacement(16)[:2])
        return jnp.append(sway / 0.25, jb.smooth_max(stresses, SHARPNESS) / 25) - 1

    def weight(areas):
        return pounds(nodes, bars, jnp.repeat(areas, sizes))

    return jb.optimize(weight, np.ones(16), bounds=(0.1, None), inequalities=excess, tolerance=1e-6)


def portal():
    """The depths of a glued timber frame's posts and beam, in kN and m, for a stress of 15 MPa."""
    nodes = {"A": (0, 0), "B": (0, 4), "C": (8, 4), "D": (8, 0)}

    def excess(depths):
        post, beam = (jb.Section.rectangle(0.14, depth, 1.2e7) for depth in depths)
        members = {name: jb.Member(*name, section) for name, section in (("AB", post), ("BC", beam), ("DC", post))}
        loads = [jb.LineLoad("BC", qy=-12), jb.NodalLoad("B", fx=10)]
        stresses = jb.linear(jb.Model(nodes, members, {"A": "pinned", "D": "pinned"}, loads)).stresses
        return jb.smooth_max(jnp.append(stresses.max, stresses.min), SHARPNESS) / 15e3 - 1

    return jb.optimize(
        lambda depths: 0.14 * 8 * depths.sum(), np.full(2, 0.6), bounds=(0.1, 2), inequalities=excess, tolerance=1e-6
    )


if __name__ == "__main__":
    for problem, unit in ((ten_bars, "lb"), (seventy_two_bars, "lb"), (portal, "m³")):
        best = problem()
        print(f"{problem.__name__}: {best.status}, {best.value:.5g} {unit}, with the sizes {np.round(best.x, 3)}")

"""Variants of Bathe and Bolourchi's 45° bend beside OpenSeesPy: python benchmarks/space_rods.py

The load and the section's depth vary. Each solver builds its model anew for a design, and returns the displacement of
the tip. The peer gets the cheapest settings that reach 1e-4 on a sample, which includes the corners of the range.
"""

import harness  # isort: skip

import itertools

import jax
import numpy as np
import openseespy.opensees as ops
from load_control import reaches_full_load
from scipy.integrate import solve_bvp

import jaxbeam as jb

DESIGNS, SAMPLE, PEER_ERROR = 1024, 12, 1e-4
RADIUS, ANGLE, E, G = 100.0, np.pi / 4, 1e7, 5e6
LOADS, DEPTHS = (300.0, 600.0), (0.9, 1.2)


def properties(depth: float) -> tuple[float, float, float, float]:
    """A, J, Iy and I, for a width of one. The depth lies along the load."""
    return depth, (depth + depth**3) / 12, depth**3 / 12, depth / 12


def point(angle: float) -> tuple[float, float, float]:
    return float(RADIUS * np.sin(angle)), float(RADIUS * (1 - np.cos(angle))), 0.0


def with_jaxbeam(load: jax.Array, depth: jax.Array) -> tuple:
    A, J, Iy, I = properties(depth)
    member = jb.Member("A", "B", jb.Section(E, A, I, G=G, J=J, Iy=Iy), arc=ANGLE)
    model = jb.Model({"A": point(0), "B": point(ANGLE)}, {"AB": member}, {"A": "fixed"}, [jb.NodalLoad("B", fz=load)])
    return jb.large_displacement(model).displacement("B")[:3]


def with_opensees(load: float, depth: float, elements: int, steps: int, tolerance: float, system: str) -> list[float]:
    """Corotational elastic elements. A design that does not converge in `steps` gets more."""
    A, J, Iy, I = properties(depth)
    ops.wipe()
    ops.model("basic", "-ndm", 3, "-ndf", 6)
    ops.geomTransf("Corotational", 1, 0.0, 0.0, 1.0)
    ops.node(0, *point(0))
    for tag in range(1, elements + 1):
        ops.node(tag, *point(ANGLE * tag / elements))
        ops.element("elasticBeamColumn", tag, tag - 1, tag, A, E, G, J, Iy, I, 1)
    ops.fix(0, *[1] * 6)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(elements, 0.0, 0.0, load, 0.0, 0.0, 0.0)
    return ops.nodeDisp(elements)[:3] if reaches_full_load(steps, tolerance, 15, system) else [np.nan] * 3


def with_scipy(load: float, depth: float) -> np.ndarray:
    """Collocation of a Cosserat rod. It has no Wagner effect, which here is about 3e-6."""
    A, J, Iy, I = properties(depth)
    force, flexibility = np.array([[0], [0], [load]]), 1 / np.array([[G * J], [E * Iy], [E * I]])

    def rates(_: np.ndarray, state: np.ndarray) -> np.ndarray:
        directors, moment = state[3:12].reshape(3, 3, -1), 1e4 * state[12:]
        curvature = flexibility * (directors * moment).sum(1) + np.array([[0], [0], [1 / RADIUS]])
        spin, slope = (curvature[:, None] * directors).sum(0), directors[0] * (1 + load * directors[0, 2] / (E * A))
        turning = np.cross(spin[None], directors, axis=1).reshape(9, -1)
        return RADIUS * np.vstack([slope / RADIUS, turning, np.cross(force, slope, axis=0) / 1e4])

    def conditions(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.r_[start[:3], start[3:12] - np.eye(3).ravel(), end[12:]]

    grid = np.linspace(0, ANGLE, 20)
    cos, sin, zero = np.cos(grid), np.sin(grid), 0 * grid
    rest = np.array([sin, 1 - cos, zero, cos, sin, zero, -sin, cos, zero, zero, zero, zero + 1, zero, zero, zero])
    found = solve_bvp(rates, conditions, grid, rest, tol=1e-9, max_nodes=10**5)
    return RADIUS * found.y[:3, -1] - point(ANGLE) if found.success else np.full(3, np.nan)


def compare() -> None:
    random = np.random.default_rng(0)
    designs = np.column_stack([random.uniform(*LOADS, DESIGNS), random.uniform(*DEPTHS, DESIGNS)])
    designs[:4] = list(itertools.product(LOADS, DEPTHS))
    reference = np.array([with_scipy(*design) for design in designs[:SAMPLE]])

    def sampled(*settings: float | str, count: int = SAMPLE) -> np.ndarray:
        return np.array([with_opensees(*design, *settings) for design in designs[:count].tolist()])

    def good(*settings: float | str) -> bool:
        return all(harness.worst_error(sampled(*settings, count=n), reference[:n]) <= PEER_ERROR for n in (4, SAMPLE))

    ops.logFile("/dev/null", "-noEcho")
    elements = next(n for n in range(8, 400, 2) if good(n, 20, 1e-8, "BandGeneral"))
    options = itertools.product(
        [elements], (2, 3, 4, 5, 6, 8, 12, 20), (1e-1, 1e-2, 1e-3), ("BandGeneral", "ProfileSPD")
    )
    times = harness.best_times({s: lambda s=s: sampled(*s) for s in options if good(*s)}, rounds=2)
    settings = min(times, key=times.__getitem__)
    note = "{} elements, {} load steps, increments to {:g}, {}".format(*settings)
    peer = harness.Solver("OpenSeesPy", lambda: sampled(*settings), note)
    harness.report("large_displacement, 45° bend", with_jaxbeam, designs, [peer], reference)


if __name__ == "__main__":
    harness.in_processes({"bend": compare})

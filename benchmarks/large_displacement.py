"""Sweeps of `large_displacement` beside OpenSeesPy and SciPy's solve_bvp: python benchmarks/large_displacement.py

Every solver builds its model anew for each design, and returns (ux, uy, rz) of node B. The peers get the cheapest
settings that reach 1e-4 on a sample of the designs, which includes the corners of the range.
"""

import harness  # isort: skip

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import openseespy.opensees as ops
from load_control import reaches_full_load
from scipy.integrate import solve_bvp

import jaxbeam as jb

DESIGNS, SAMPLE, PEER_ERROR = 8192, 64, 1e-4
EA = 1e4  # and EI = 1


class Workload(NamedTuple):
    """One chain of members, clamped at its start, with a uniform load q on one member and a force P at node B."""

    nodes: dict[str, tuple[float, float]]
    far_end_clamped: bool
    loaded: int
    force: tuple[float, float]  # the direction of P
    q: tuple[float, float]
    P: tuple[float, float]


WORKLOADS = {
    "cantilever": Workload({"A": (0, 0), "B": (1, 0)}, False, 0, (0, -1), (0.5, 4), (0.2, 2)),
    "portal": Workload({"A": (0, 0), "B": (0, 1), "C": (1.5, 1), "D": (1.5, 0)}, True, 1, (1, 0), (0.5, 4), (0.6, 6)),
}


def with_jaxbeam(work: Workload, q: jax.Array, P: jax.Array, **options: float) -> tuple:
    section, names = jb.Section(E=1, A=EA, I=1), list(work.nodes)
    members = {a + b: jb.Member(a, b, section) for a, b in itertools.pairwise(names)}
    model = jb.Model(
        nodes=work.nodes,
        members=members,
        supports={node: "fixed" for node in (names[0], names[-1])[: 1 + work.far_end_clamped]},
        loads=[
            jb.LineLoad(list(members)[work.loaded], qy=-q),
            jb.NodalLoad("B", fx=work.force[0] * P, fy=work.force[1] * P),
        ],
    )
    return jb.large_displacement(model, **options).displacement("B")


def with_opensees(
    work: Workload, q: float, P: float, elements: int, steps: int, tolerance: float, system: str
) -> list[float]:
    """Corotational elastic elements, `elements` a member, with the line load lumped at their nodes.

    A design that does not converge in `steps` gets more, so that the easy ones do not pay for the hard.
    """
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    corners = list(work.nodes.values())
    ops.node(0, *map(float, corners[0]))
    ops.geomTransf("Corotational", 1)
    for member, ((x0, y0), (x1, y1)) in enumerate(itertools.pairwise(corners)):
        for i in range(1, elements + 1):
            tag = member * elements + i
            ops.node(tag, x0 + (x1 - x0) * i / elements, y0 + (y1 - y0) * i / elements)
            ops.element("elasticBeamColumn", tag, tag - 1, tag, EA, 1.0, 1.0, 1)
    ops.fix(0, 1, 1, 1)
    if work.far_end_clamped:
        ops.fix((len(corners) - 1) * elements, 1, 1, 1)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    share = q * float(np.hypot(*np.subtract(corners[work.loaded + 1], corners[work.loaded]))) / elements
    for i in range(elements + 1):
        ops.load(work.loaded * elements + i, 0.0, -share / (1 if 0 < i < elements else 2), 0.0)
    ops.load(elements, work.force[0] * P, work.force[1] * P, 0.0)
    return ops.nodeDisp(elements) if reaches_full_load(steps, tolerance, 10, system) else [np.nan] * 3


def with_scipy(work: Workload, q: float, P: float, tolerance: float) -> np.ndarray:
    """Collocation of the elastica's equations, from the unloaded shape."""
    corners = np.array(list(work.nodes.values()), dtype=float)
    chords = np.diff(corners, axis=0)
    length, angle = np.hypot(*chords.T)[:, None], np.arctan2(chords[:, 1], chords[:, 0])[:, None]
    load = q * (np.arange(len(chords)) == work.loaded)[:, None]

    def rates(_: np.ndarray, state: np.ndarray) -> np.ndarray:
        _, _, rz, fx, fy, m = state.reshape(6, len(chords), -1)
        cos, sin = np.cos(angle + rz), np.sin(angle + rz)
        g = 1 + (fx * cos + fy * sin) / EA
        rows = g * cos - np.cos(angle), g * sin - np.sin(angle), m, 0 * m, load + 0 * m, g * (fx * sin - fy * cos)
        return (np.array(rows) * length).reshape(state.shape)

    def conditions(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        starts, beyond = starts.reshape(6, -1), ends.reshape(6, -1).copy()
        beyond[3:5, 0] -= np.multiply(work.force, P)
        far = beyond[:3, -1] if work.far_end_clamped else beyond[3:, -1]
        return np.concatenate([starts[:3, 0], (starts[:, 1:] - beyond[:, :-1]).ravel(), far])

    grid = np.linspace(0, 1, 9)
    found = solve_bvp(rates, conditions, grid, np.zeros((6 * len(chords), len(grid))), tol=tolerance, max_nodes=10**5)
    return found.y[:, -1].reshape(6, -1)[:3, 0] if found.success else np.full(3, np.nan)


def compare(name: str) -> None:
    work, random = WORKLOADS[name], np.random.default_rng(0)
    designs = np.column_stack([random.uniform(*work.q, DESIGNS), random.uniform(*work.P, DESIGNS)])
    designs[:4] = list(itertools.product(work.q, work.P))

    def sampled(solver: Callable, *settings: float | str, count: int = SAMPLE) -> np.ndarray:
        return np.array([solver(work, *design, *settings) for design in designs[:count].tolist()])

    reference = sampled(with_scipy, 1e-9)

    def good(solver: Callable, *settings: float | str) -> bool:
        # The corners are the hardest, and dismiss most settings at little cost.
        errors = (harness.worst_error(sampled(solver, *settings, count=n), reference[:n]) for n in (4, SAMPLE))
        return all(error <= PEER_ERROR for error in errors)

    ops.logFile("/dev/null", "-noEcho")
    elements = next(n for n in range(20, 400, 2) if good(with_opensees, n, 20, 1e-8, "BandGeneral"))
    options = itertools.product([elements], range(1, 6), (1e-2, 1e-3, 1e-4), ("BandGeneral", "ProfileSPD"))
    tasks = {s: lambda s=s: sampled(with_opensees, *s) for s in options if good(with_opensees, *s)}
    times = harness.best_times(tasks, rounds=2)
    settings = min(times, key=times.__getitem__)
    collocation = next(tolerance for tolerance in 10.0 ** -np.arange(9) if good(with_scipy, tolerance))

    design = functools.partial(with_jaxbeam, work)

    def meshed(*settings: float | str) -> harness.Solver:
        note = "{} elements a member, {} load steps, increments to {:g}, {}".format(*settings)
        return harness.Solver("OpenSeesPy", lambda: sampled(with_opensees, *settings), note)

    def collocated(tolerance: float) -> harness.Solver:
        return harness.Solver("solve_bvp", lambda: sampled(with_scipy, tolerance), f"tol = {tolerance:g}")

    def others() -> list[harness.Solver]:
        rough, _ = harness.sweeper(functools.partial(design, tolerance=1e-4), designs, "tolerance = 1e-4")
        meshes = [meshed(elements // 4, *settings[1:]), meshed(4 * elements, settings[1], 1e-5, settings[3])]
        return [rough, *meshes, collocated(collocation / 100), collocated(collocation / 1e4)]

    harness.report(
        f"large_displacement, {name}", design, designs, [meshed(*settings), collocated(collocation)], reference, others
    )


if __name__ == "__main__":
    harness.in_processes({name: functools.partial(compare, name) for name in WORKLOADS})

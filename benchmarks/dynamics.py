"""Time histories beside OpenSeesPy: python benchmarks/dynamics.py [portals | swing]

Portals under 10 s of ground motion, and cantilevers that swing through a large angle. Each solver builds its model anew
for a design, and returns a displacement at every reported time. The peer gets the cheapest mesh and step that reach
1e-3 of the peak on a sample, which includes the corners of the range. The reference is the peer, extrapolated.
"""

import harness  # isort: skip

import itertools
import math
from collections.abc import Callable

import jax
import numpy as np
import openseespy.opensees as ops

import jaxbeam as jb

SAMPLE, PEER_ERROR = 6, 1e-3

CORNERS = np.array([[0.0, 0.0], [0.0, 4.0], [6.0, 4.5], [6.0, 0.0]])
E, A, DENSITY, RAYLEIGH = 2.1e8, 0.008, 78.5, {"stiffness": 0.002, "mass": 1.2}
RECORD_TIMES = np.arange(501) * 0.02
RECORD = 1.5 * np.random.default_rng(0).normal(size=501) * np.sin(np.pi * RECORD_TIMES / 10)

SWING_TIMES, RAMP, DRAG = np.arange(1, 21) * 0.1, 0.8, 0.2


def portal(inertia: jax.Array, mass: jax.Array) -> tuple:
    members = {name: jb.Member(*name, jb.Section(E, A, inertia, density=DENSITY)) for name in ("AB", "BC", "CD")}
    nodes = dict(zip("ABCD", CORNERS.tolist(), strict=True))
    model = jb.Model(nodes, members, {"A": "fixed", "D": "pinned"}, masses={"B": mass})
    ground = {"ux": np.column_stack([RECORD_TIMES, RECORD])}
    return (
        jb.time_history(model, times=RECORD_TIMES[1:], ground=ground, damping=RAYLEIGH).states.displacement("B").ux,
    )


def swing(load: jax.Array, inertia: jax.Array) -> tuple:
    member = jb.Member("A", "B", jb.Section(1.0, 1e4, inertia, density=1e-4))
    model = jb.Model(
        {"A": (0, 0), "B": (1, 0)}, {"AB": member}, {"A": "fixed"}, [jb.NodalLoad("B", fy=-load, case="tip")]
    )
    options = {"functions": {"tip": [[0, 0], [RAMP, 1]]}, "damping": {"mass": DRAG}, "large_displacement": True}
    return jb.time_history(model, times=SWING_TIMES, **options).states.displacement("B")[:2]


def meshed(points: np.ndarray, transformation: str, *section: float, mass: float, is_consistent: bool = True) -> None:
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf(transformation, 1)
    for tag, point in enumerate(points.tolist()):
        ops.node(tag, *point)
    for tag in range(1, len(points)):
        ops.element("elasticBeamColumn", tag, tag - 1, tag, *section, 1, "-mass", mass, *["-cMass"] * is_consistent)
    ops.fix(0, 1, 1, 1)


def stepped(times: np.ndarray, substeps: int, node: int) -> np.ndarray:
    """By Newmark's average acceleration. The times are evenly spaced from 0."""
    ops.system("ProfileSPD")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    step = float(times[0] / substeps)
    return np.array([ops.nodeDisp(node) if ops.analyze(substeps, step) == 0 else [np.nan] * 3 for _ in times])


def peer_portal(inertia: float, mass: float, elements: int, substeps: int) -> np.ndarray:
    """Consistent masses, and one factorisation.

    The ground's inertia forces are given as loads: under `UniformExcitation` these elements count their own mass twice.
    """
    along = np.arange(3 * elements + 1) / elements
    meshed(
        np.column_stack([np.interp(along, range(4), x) for x in CORNERS.T]), "Linear", A, E, inertia, mass=DENSITY * A
    )
    ops.fix(3 * elements, 1, 1, 0)
    ops.mass(elements, mass, mass, 0.0)
    ops.rayleigh(RAYLEIGH["mass"], 0.0, RAYLEIGH["stiffness"], 0.0)
    ops.timeSeries("Path", 1, "-dt", 0.02, "-values", *RECORD.tolist())
    ops.pattern("Plain", 1, 1)
    ops.load(elements, -mass, 0.0, 0.0)
    for member, (x, y) in enumerate(np.diff(CORNERS, axis=0).tolist()):
        weight, tags = DENSITY * A / math.hypot(x, y), range(member * elements + 1, (member + 1) * elements + 1)
        ops.eleLoad("-ele", *tags, "-type", "-beamUniform", weight * y, -weight * x)
    ops.algorithm("Linear", "-factorOnce")
    return stepped(RECORD_TIMES[1:], substeps, elements)[:, 0]


def peer_swing(
    load: float, inertia: float, elements: int, substeps: int, tolerance: float = 1e-10, is_consistent: bool = False
) -> np.ndarray:
    """Corotational elements."""
    meshed(
        np.outer(np.linspace(0, 1, elements + 1), [1, 0]),
        "Corotational",
        1e4,
        1.0,
        inertia,
        mass=1.0,
        is_consistent=is_consistent,
    )
    ops.rayleigh(DRAG, 0.0, 0.0, 0.0)
    ops.timeSeries("Path", 1, "-time", 0.0, RAMP, 10.0, "-values", 0.0, 1.0, 1.0)
    ops.pattern("Plain", 1, 1)
    ops.load(elements, 0.0, -load, 0.0)
    ops.test("NormDispIncr", tolerance, 25)
    ops.algorithm("Newton")
    return stepped(SWING_TIMES, substeps, elements)[:, :2].T.ravel()


def compare(title: str, ours: Callable, peer: Callable, count: int, ranges: list, fine: tuple, options: list) -> None:
    """`fine` has the elements and the substeps of the reference, and the power of the elements' error."""
    random = np.random.default_rng(0)
    designs = np.column_stack([random.uniform(*bounds, count) for bounds in ranges])
    designs[:4] = list(itertools.product(*ranges))

    def sampled(*settings: float, count: int = SAMPLE) -> np.ndarray:
        return np.array([peer(*design, *settings) for design in designs[:count].tolist()])

    ops.logFile("/dev/null", "-noEcho")
    elements, substeps, power = fine
    base, finer, quicker = (sampled(elements * i, substeps * j) for i, j in ((1, 1), (2, 1), (1, 2)))
    reference = base + (finer - base) / (1 - 2.0**-power) + (quicker - base) * 4 / 3

    def good(*settings: float) -> bool:
        return all(
            harness.worst_error(sampled(*settings, count=n), reference[:n]) <= PEER_ERROR for n in (1, 4, SAMPLE)
        )

    by_cost = (sorted(itertools.product(*family), key=lambda settings: settings[0] * settings[1]) for family in options)
    passing = [first for family in by_cost for first in itertools.islice((s for s in family if good(*s)), 3)]
    times = harness.best_times({settings: lambda s=settings: sampled(*s, count=2) for settings in passing}, rounds=2)
    settings = min(times, key=times.__getitem__)
    words = "{} elements a member", "{} steps a report", "increments to {:g}", "consistent mass {}"
    note = ", ".join(word.format(setting) for word, setting in zip(words, settings, strict=False))
    harness.report(title, ours, designs, [harness.Solver("OpenSeesPy", lambda: sampled(*settings), note)], reference)


def portals() -> None:
    options = [[(1, 2, 3, 4), (8, 10, 12, 14, 17, 20, 24, 30, 40)]]
    compare("time_history, portals", portal, peer_portal, 512, [(1e-4, 2e-4), (2.0, 4.0)], (4, 60, 4), options)


def cantilevers() -> None:
    substeps, increments = (6, 8, 10, 13, 16, 20, 28), (1e-2, 1e-3)
    options = [[(10, 12, 14, 17, 20), substeps, increments, [True]], [(32, 40, 48, 56), substeps, increments, [False]]]
    compare("time_history, swing", swing, peer_swing, 64, [(2.0, 3.5), (0.9, 1.1)], (48, 60, 2), options)


if __name__ == "__main__":
    harness.in_processes({"portals": portals, "swing": cantilevers})

"""The first limit load of variants of Lee's frame, beside OpenSeesPy: python benchmarks/path.py

Both solvers build their model anew for each design, and push the loaded node down to the same depth. OpenSeesPy stops
as soon as the load falls, and puts a parabola through its last three steps. The reference is its own answer on two
fine meshes, extrapolated.
"""

import harness  # isort: skip

import itertools

import jax
import numpy as np
import openseespy.opensees as ops

import jaxbeam as jb

DESIGNS, SAMPLE, PEER_ERROR = 256, 8, 1e-4
E, A, DEPTH = 720.0, 6.0, 53.0
INERTIA, PLACE = (1.5, 2.5), (22.0, 26.0)


def with_jaxbeam(I: jax.Array, place: jax.Array) -> tuple:
    model = jb.Model(
        nodes={"A": (0, 0), "B": (0, 120), "C": (place, 120), "D": (120, 120)},
        members={name: jb.Member(*name, jb.Section(E, A, I)) for name in ("AB", "BC", "CD")},
        supports={"A": "pinned", "D": "pinned"},
        loads=[jb.NodalLoad("C", fy=-1)],
    )
    return (jb.equilibrium_path(model, until={"node": "C", "dof": "uy", "value": -DEPTH}).critical_points[0].factor,)


def with_opensees(I: float, place: float, fifth: int, steps: int, tolerance: float) -> list[float]:
    """Corotational elastic elements, `fifth` in each fifth of a leg, under displacement control."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf("Corotational", 1)
    counts, last = np.array([0, 5, 6, 10]) * fifth, 10 * fifth
    xs, ys = (
        np.interp(np.arange(last + 1), counts, corners).tolist() for corners in ((0, 0, place, 120), (0, 120, 120, 120))
    )
    for i, point in enumerate(zip(xs, ys, strict=True)):
        ops.node(i, *point)
        if i:
            ops.element("elasticBeamColumn", i, i - 1, i, A, E, I, 1)
    ops.fix(0, 1, 1, 0)
    ops.fix(last, 1, 1, 0)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(6 * fifth, 0.0, -1.0, 0.0)
    ops.system("ProfileSPD")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", tolerance, 20)
    ops.algorithm("Newton")
    ops.integrator("DisplacementControl", 6 * fifth, 2, -DEPTH / steps)
    ops.analysis("Static")
    loads = [0.0]
    while len(loads) < 3 or loads[-1] > loads[-2]:
        if ops.analyze(1) != 0 or len(loads) > 2 * steps:
            return [np.nan]
        loads.append(ops.getTime())
    a, b, c = loads[-3:]
    return [b - (c - a) ** 2 / (8 * (a - 2 * b + c))]


def sweep() -> None:
    random = np.random.default_rng(0)
    designs = np.column_stack([random.uniform(*INERTIA, DESIGNS), random.uniform(*PLACE, DESIGNS)])
    designs[:4] = list(itertools.product(INERTIA, PLACE))

    def sampled(*settings: float) -> np.ndarray:
        return np.array([with_opensees(*design, *settings) for design in designs[:SAMPLE].tolist()])

    reference = (4 * sampled(40, 400, 1e-8) - sampled(20, 400, 1e-8)) / 3
    trials = sorted(itertools.product(range(6, 41, 2), (16, 20, 25, 30, 40, 60)), key=np.prod)
    settings = next(s for s in trials if harness.worst_error(sampled(*s, 1e-6), reference) <= PEER_ERROR)
    tolerance = next(
        t for t in 10.0 ** -np.arange(7) if harness.worst_error(sampled(*settings, t), reference) <= PEER_ERROR
    )

    def meshed(fifth: int, steps: int, tolerance: float) -> harness.Solver:
        note = f"{10 * fifth} elements, {steps} steps, tolerance {tolerance:g}"
        return harness.Solver("OpenSeesPy", lambda: sampled(fifth, steps, tolerance), note)

    others = [meshed(4, settings[1], tolerance), meshed(40, 100, 1e-6)]
    harness.report("equilibrium_path", with_jaxbeam, designs, [meshed(*settings, tolerance)], reference, lambda: others)


if __name__ == "__main__":
    ops.logFile("/dev/null", "-noEcho")
    harness.in_processes({"sweep": sweep})

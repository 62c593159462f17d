"""The second-order collapse of a portal frame, beside a pushover in OpenSeesPy.

OpenSeesPy has P-delta elements, and an elastic-plastic spring at each of the five places that can yield. Its peak
load is found by ever shorter steps of the sway, on two meshes, and extrapolated.
"""

import functools
import itertools

import harness
import numpy as np
import openseespy.opensees as ops

import jaxbeam as jb

EI, POINTS = 8.0, [(0, 0), (0, 1), (1, 1), (2, 1), (2, 0)]


def ours(weight: float) -> jb.Collapse:
    legs, beam = jb.Section(1, 1e4 * EI, EI, Mp=1.0), jb.Section(1, 1e4 * EI, 1.5 * EI, Mp=1.2)
    model = jb.Model(
        nodes={"A": (0, 0), "B": (0, 1), "C": (2, 1), "D": (2, 0)},
        members={"AB": jb.Member("A", "B", legs), "BC": jb.Member("B", "C", beam), "DC": jb.Member("D", "C", legs)},
        supports={"A": "fixed", "D": "fixed"},
        loads=[jb.NodalLoad("B", fx=0.6, fy=-weight), jb.NodalLoad("C", fy=-weight), jb.PointLoad("BC", 1.0, fy=-1.0)],
    )
    return jb.collapse(model, second_order=True)


def build(weight: float, count: int) -> int:
    """Returns the node that is pushed."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf("PDelta", 1)
    tags, bars = itertools.count(1), []

    def node(point: np.ndarray) -> int:
        ops.node(tag := next(tags), *map(float, point))
        return tag

    for i, ends in enumerate(itertools.pairwise(POINTS)):
        bars.append([node(point) for point in np.linspace(*ends, count + 1)])
        for pair in itertools.pairwise(bars[-1]):
            ops.element("elasticBeamColumn", next(tags), *pair, 1e4 * EI, 1.0, EI * (1.5 if i in (1, 2) else 1), 1)
    feet = [node(np.array(POINTS[i])) for i in (0, -1)]
    for foot in feet:
        ops.fix(foot, 1, 1, 1)
    ops.uniaxialMaterial("Elastic", rigid := next(tags), 1e10)
    joined = zip([feet[0], *(bar[-1] for bar in bars)], [*(bar[0] for bar in bars), feet[1]], strict=True)
    for pair, strength in zip(joined, (1, 1, 1.2, 1, 1), strict=True):
        ops.uniaxialMaterial("ElasticPP", hinge := next(tags), 1e7, strength / 1e7)
        ops.element("zeroLength", next(tags), *pair, "-mat", rigid, rigid, hinge, "-dir", 1, 2, 3)

    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    for bar, force in zip(bars, [(0.6, -weight), (0.0, -1.0), (0.0, -weight)], strict=False):
        ops.load(bar[-1], *force, 0.0)
    return bars[0][-1]


def pushover(weight: float, count: int) -> float:
    peak, sway, step = 0.0, 0.0, 1e-3
    for _ in range(4):
        pushed = build(weight, count)
        ops.system("UmfPack")
        ops.numberer("RCM")
        ops.constraints("Plain")
        ops.test("NormDispIncr", 1e-10, 200)
        ops.algorithm("KrylovNewton")
        ops.integrator("DisplacementControl", pushed, 1, step)
        ops.analysis("Static")
        # Go to just short of the last pass's peak, and on from there in shorter steps.
        if (approach := sway - 20 * step) > 0:
            steps = int(approach / 1e-3) + 1
            ops.integrator("DisplacementControl", pushed, 1, approach / steps)
            ops.analyze(steps)
            ops.integrator("DisplacementControl", pushed, 1, step)
        peak = 0.0
        while ops.analyze(1) == 0 and ops.getLoadFactor(1) > peak:
            peak, sway = ops.getLoadFactor(1), ops.nodeDisp(pushed, 1)
        step /= 10
    return peak


def main() -> None:
    for weight in (0.5, 6.0, 25.0):
        result, (coarse, fine) = ours(weight), (pushover(weight, count) for count in (16, 32))
        peer = (4 * fine - coarse) / 3
        tasks = {"ours": functools.partial(ours, weight), "peer": functools.partial(pushover, weight, 32)}
        times = harness.best_times(tasks, 2)
        print(
            f"weight {weight:4}: {result.kind} at {result.factor:.7f} after {len(result.events)} hinges; OpenSeesPy "
            f"{peer:.7f}, {abs(peer / result.factor - 1):.0e} off, in {times['peer'] / times['ours']:.0f} times as long"
        )


if __name__ == "__main__":
    main()

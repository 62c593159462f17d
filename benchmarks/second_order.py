"""Sweeps of `second_order` beside OpenSeesPy and PyCBA: python benchmarks/second_order.py

A beam of three spans on pins and a foundation, in compression, with a uniform load on the first span. Every solver
builds its model anew for each design, and returns the rotations at the four supports. PyCBA has no axial force, so it
meets `linear` on the same beams without one. The reference is collocation to 1e-10.
"""

import harness  # isort: skip

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
import openseespy.opensees as ops
import pycba
from scipy.integrate import solve_bvp

import jaxbeam as jb

DESIGNS, SAMPLE, PEER_ERROR = 8192, 32, 1e-4
SPANS, EI, EA, LOAD = (10.0, 12.0, 10.0), 3e4, 3e6, 20.0
FOUNDATION, THRUST = (50, 400), (100, 1500)
DEPTH = 1e9  # of the springs' anchor
SUPPORTS = np.cumsum([0, *SPANS]).tolist()


def with_jaxbeam(analysis: Callable, k: jax.Array, thrust: jax.Array) -> tuple:
    section = jb.Section(E=1, A=EA, I=EI)
    model = jb.Model(
        nodes={name: (x, 0) for name, x in zip("ABCD", SUPPORTS, strict=True)},
        members={a + b: jb.Member(a, b, section, foundation=k) for a, b in itertools.pairwise("ABCD")},
        supports={"A": "pinned", "B": "roller", "C": "roller", "D": "roller"},
        loads=[jb.LineLoad("AB", qy=-LOAD), jb.NodalLoad("D", fx=-thrust)],
    )
    state = analysis(model)
    return tuple(state.displacement(node).rz for node in "ABCD")


def with_opensees(k: float, thrust: float, elements: int) -> list[float]:
    """P-delta elements, `elements` a span, on lumped springs. N is known after one solve, so two are enough."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf("PDelta", 1)
    last = 3 * elements
    places = np.interp(np.arange(last + 1) / elements, np.arange(4), SUPPORTS).tolist()
    for i, x in enumerate(places):
        ops.node(i, x, 0.0)
        if i:
            ops.element("elasticBeamColumn", i, i - 1, i, EA, 1.0, EI, 1)
    ops.fix(0, 1, 1, 0)
    for span, length in enumerate(SPANS):
        ops.fix((span + 1) * elements, 0, 1, 0)
        ops.uniaxialMaterial("Elastic", span + 1, k * length / elements)
    # The springs are bars from one fixed node far below, since each `fix` costs OpenSees a search.
    ops.node(last + 1, 0.0, -DEPTH)
    ops.fix(last + 1, 1, 1, 1)
    for i in range(last):
        if i % elements:
            ops.element("Truss", last + 1 + i, last + 1, i, DEPTH, i // elements + 1)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    ops.eleLoad("-range", 1, elements, "-type", "-beamUniform", -LOAD)
    ops.load(last, -thrust, 0.0, 0.0)
    ops.system("BandSPD")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("FixedNumIter", 2)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 1.0)
    ops.analysis("Static")
    ops.analyze(1)
    return [ops.nodeDisp(i * elements, 3) for i in range(4)]


def with_pycba(k: float, _thrust: float) -> np.ndarray:
    beam = pycba.BeamAnalysis(list(SPANS), EI, [-1, 0] * 4, [[1, 1, LOAD]], kf=k)
    beam.analyze(npts=4)
    return beam.beam_results.D[1::2]


def with_scipy(k: float, thrust: float) -> np.ndarray:
    spans, load = np.array(SPANS)[:, None], np.array([[LOAD], [0], [0]])

    def rates(_: np.ndarray, state: np.ndarray) -> np.ndarray:
        v, slope, bend, third = state.reshape(4, 3, -1)
        return (np.array([slope, bend, third, -(load + k * v + thrust * bend) / EI]) * spans).reshape(state.shape)

    def conditions(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        a, b = starts.reshape(4, 3), ends.reshape(4, 3)
        return np.concatenate([a[0], b[0], (a[1:3, 1:] - b[1:3, :-1]).ravel(), [a[2, 0], b[2, -1]]])

    found = solve_bvp(rates, conditions, np.linspace(0, 1, 50), np.zeros((12, 50)), tol=1e-10, max_nodes=10**5)
    return np.append(found.y[3:6, 0], found.y[5, -1])


def compare(analysis: Callable, designs: np.ndarray, peer_name: str) -> None:
    def sampled(solver: Callable, *settings: int, count: int = SAMPLE) -> np.ndarray:
        return np.array([solver(*design, *settings) for design in designs[:count].tolist()])

    def meshed(elements: int) -> harness.Solver:
        return harness.Solver(peer_name, lambda: sampled(with_opensees, elements), f"{elements} elements a span")

    def is_enough(elements: int) -> bool:
        return harness.worst_error(sampled(with_opensees, elements, count=4), reference[:4]) <= PEER_ERROR

    reference, others = sampled(with_scipy), []
    if peer_name == "OpenSeesPy":
        elements = next(filter(is_enough, range(4, 400, 2)))
        peer, others = meshed(elements), [meshed(elements // 4), meshed(4 * elements)]
    else:
        peer = harness.Solver(peer_name, lambda: sampled(with_pycba), "its own mesh")
    harness.report(
        analysis.__name__, functools.partial(with_jaxbeam, analysis), designs, [peer], reference, lambda: others
    )


if __name__ == "__main__":
    random = np.random.default_rng(0)
    designs = np.column_stack([random.uniform(*FOUNDATION, DESIGNS), random.uniform(*THRUST, DESIGNS)])
    designs[:4] = list(itertools.product(FOUNDATION, THRUST))
    harness.in_processes(
        {
            "second_order": lambda: compare(jb.second_order, designs, "OpenSeesPy"),
            "linear": lambda: compare(jb.linear, designs * (1, 0), "PyCBA"),
        }
    )

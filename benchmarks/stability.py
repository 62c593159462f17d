"""Sweeps of `stability` beside Aida and Iwasa's method in NumPy: python benchmarks/stability.py

Beck's column on a foundation, under a tip force that follows in part. Both solvers build their model anew for each
design, and return the flutter load. The reference is the double root of the exact frequency equation; a foundation
only shifts the frequencies, so it does not enter. The extensible column has axial modes among its lowest.
"""

import harness  # isort: skip

import functools
import itertools
import time

import jax
import numpy as np
from scipy.optimize import brentq, minimize_scalar

import jaxbeam as jb

DESIGNS, SAMPLE, ELEMENTS = 512, 32, 10
FOLLOWER, FOUNDATION = (0.6, 1.0), (0.0, 50.0)


def with_jaxbeam(follower: jax.Array, foundation: jax.Array, area: float = 1e8) -> tuple:
    section = jb.Section(E=1, A=area, I=1, density=1 / area)
    model = jb.Model(
        nodes={"A": (0, 0), "B": (1, 0)},
        members={"AB": jb.Member("A", "B", section, foundation=foundation)},
        supports={"A": "fixed"},
        loads=[jb.NodalLoad("B", fx=-1, follower=follower)],
    )
    return (jb.stability(model).factor,)


def with_numpy(follower: float, foundation: float, elements: int = ELEMENTS, tolerance: float = 1e-4) -> list[float]:
    """Cubic elements, a scan in steps of 1, and bisection. The mass is factored once."""
    h = 1 / elements
    lever = np.outer([1, h, 1, h], [1, h, 1, h])
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    thrust = np.array([[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]) / (30 * h)
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * h / 420
    matrices = np.zeros((3, 2 * elements + 2, 2 * elements + 2))
    for i in range(0, 2 * elements, 2):
        matrices[:, i : i + 4, i : i + 4] += lever * [bending + foundation * inertia, -thrust, inertia]
    stiffness, load, mass = matrices[:, 2:, 2:]
    load[-2, -1] += follower
    stiffness, load = np.linalg.solve(mass, np.stack([stiffness, load]))

    def fails(factor: float) -> bool:
        squares = np.linalg.eigvals(stiffness + factor * load)
        return bool(squares.imag.any() or squares.real.min() < 0)

    high = next(filter(fails, itertools.count(1)))
    low = high - 1
    while high - low > tolerance * high:
        middle = (low + high) / 2
        low, high = (low, middle) if fails(middle) else (middle, high)
    return [(low + high) / 2]


def exact(follower: float) -> list[float]:
    def equation(omega: float, force: float) -> float:
        a, b = (np.sqrt(np.hypot(force / 2, omega) + sign * force / 2) for sign in (-1, 1))
        lag = (2 * follower - 1) * force * omega * np.sinh(a) * np.sin(b)
        return (
            follower * force**2
            + 2 * omega**2
            + (2 * omega**2 + (1 - follower) * force**2) * np.cosh(a) * np.cos(b)
            + lag
        )

    def least(force: float) -> float:
        return minimize_scalar(
            lambda omega: equation(omega, force) / omega**2, bounds=(5, 15), options={"xatol": 1e-9}
        ).fun

    return [brentq(least, 15, 21, xtol=1e-13)]


def sweep(name: str, area: float) -> None:
    random = np.random.default_rng(0)
    designs = np.column_stack([random.uniform(*FOLLOWER, DESIGNS), random.uniform(*FOUNDATION, DESIGNS)])
    designs[:4] = list(itertools.product(FOLLOWER, FOUNDATION))

    def scanned(elements: int, tolerance: float) -> harness.Solver:
        def run() -> np.ndarray:
            return np.array([with_numpy(*design, elements, tolerance) for design in designs[:SAMPLE]])

        return harness.Solver("NumPy", run, f"{elements} elements, bisection to {tolerance:g}")

    reference = np.array([exact(follower) for follower in designs[:SAMPLE, 0]])
    others = [scanned(4, 1e-3), scanned(30, 1e-6)]
    design = functools.partial(with_jaxbeam, area=area)
    harness.report(name, design, designs, [scanned(ELEMENTS, 1e-4)], reference, lambda: others)


def channel() -> jb.Model:
    section = jb.Section.channel(depth=100, width=75, web=2, flange=2, E=210e3, G=81e3, density=7.85e-9)
    members = {"AB": jb.Member("A", "B", section)}
    return jb.Model(
        {"A": (0, 0, 0), "B": (2000, 0, 0)}, members, {"A": "fixed"}, [jb.LineLoad("AB", qx=-1, follower=1)]
    )


def tower() -> jb.Model:
    """Six storeys on four legs, with one brace and a mast whose tip carries a thrust."""
    section = jb.Section.i_beam(depth=0.2, width=0.15, web=0.006, flange=0.01, E=210e9, G=81e9, density=7850)
    corners = [(0, 0), (4, 0), (4, 3), (0, 3)]
    nodes = {f"{i}.{j}": (x, y, 3 * j) for j in range(7) for i, (x, y) in enumerate(corners)} | {"tip": (0, 0, 22)}
    ends = [(f"{i}.{j}", f"{i}.{j + 1}") for j in range(6) for i in range(4)]
    ends += [(f"{i}.{j}", f"{(i + 1) % 4}.{j}") for j in range(1, 7) for i in range(4)] + [
        ("0.6", "2.6"),
        ("0.6", "tip"),
    ]
    members = {f"{a}-{b}": jb.Member(a, b, section) for a, b in ends}
    return jb.Model(nodes, members, {f"{i}.0": "fixed" for i in range(4)}, [jb.NodalLoad("tip", fz=-1e5, follower=1)])


def one_call(name: str, model: jb.Model) -> None:
    start = time.perf_counter()
    result = jb.stability(model)
    compiling = time.perf_counter() - start
    best = harness.best_times({name: lambda: jb.stability(model)}, rounds=3)[name]
    print(
        f"\n{name}, {len(model.members)} members: {result.kind} at {result.factor:.7g}. One plain call takes "
        f"{best * 1e3:.1f} ms, after {compiling - best:.1f} s to compile, in {harness.peak_megabytes():.0f} MB."
    )


if __name__ == "__main__":
    harness.in_processes(
        {
            "sweep": lambda: sweep("stability", 1e8),
            "extensible": lambda: sweep("stability, extensible", 1e4),
            "channel": lambda: one_call("Channel column", channel()),
            "tower": lambda: one_call("Space frame", tower()),
        }
    )

"""Seeded random frames for every analysis. They share a layout, so that each analysis has few programs."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import jaxbeam as jb
from jaxbeam.analyses.registry import ANALYSES

SEEDS = range(4)
NUMBERS = 24
# The accuracy that each analysis's page states, with a margin. The others are exact.
TOLERANCES = dict.fromkeys(("large_displacement", "equilibrium_path", "equilibria", "stability", "shakedown"), 1e-6)
TOLERANCES |= {"harmonic": 1e-6, "response_spectrum": 1e-6, "time_history": 1e-5}
IN_SPACE = (
    "linear",
    "second_order",
    "buckling",
    "vibration",
    "stability",
    "influence",
    "large_displacement",
    "equilibrium_path",
    "harmonic",
    "response_spectrum",
    "time_history",
)
CASES = [(analysis, 2) for analysis in ANALYSES] + [(analysis, 3) for analysis in IN_SPACE]
SOLVERS = [*((*case, {}) for case in CASES), ("collapse", 2, {"second_order": True})]


@dataclasses.dataclass
class View:
    """Axes and units to describe a frame in."""

    turn: float = 0.0
    origin: tuple = (0.0, 0.0, 0.0)
    length: float = 1.0
    force: float = 1.0
    time: float = 1.0

    @property
    def axes(self):
        cos, sin = np.cos(self.turn), np.sin(self.turn)
        return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def draw(seed):
    return np.random.default_rng(seed).uniform(0.7, 1.3, NUMBERS)


def frame(analysis, dimension, numbers, view):
    """A skew portal with an inclined spring, under a force at a node, one on a member, and part of a trapezoid."""
    x, L, F, space = iter(numbers), view.length, view.force, dimension == 3

    def vector(kind, size, *parts):
        turned = [size * sum(a * b for a, b in zip(row, parts, strict=True)) for row in view.axes[:dimension].tolist()]
        return dict(zip((kind + axis for axis in "xyz"), turned, strict=False))

    def section():
        EI, density = next(x) * F * L**2, next(x) / 200 * F * view.time**2 / L**4
        more = {"G": 0.4 * F / L**2, "J": 6 * L**4, "Iy": 4 * L**4} if space else {}
        return jb.Section(F / L**2, 200 * L**2, EI * L**2 / F, density=density, Mp=next(x) * F * L, **more)

    points = [(0, 0, 0), (0.2 * next(x), next(x), 0.1), (1.5 * next(x), 1.2 * next(x), 0.4), (2 * next(x), 0.1, 0)]
    nodes = {
        name: tuple(a + L * b for a, b in zip(vector("", L, *point).values(), view.origin, strict=False))
        for name, point in zip("ABCD", points, strict=True)
    }
    first, last = (vector("q", F / L * next(x), 0.1, -1, 0.1) for _ in range(2))
    follows = {"follower": 0.7 * next(x)} if analysis == "stability" else {}
    loads = [
        jb.NodalLoad("B", **vector("f", F * next(x), 0.4, -1, 0.1), mz=0.1 * F * L, case="wind", **follows),
        jb.PointLoad("BC", 0.3 * L * next(x), **vector("f", F * next(x), 0.1, -1, 0), case="crane"),
        jb.LineLoad("BC", **{key: (first[key], last[key]) for key in first}, start=0.1 * L, end=0.6 * L, case="snow"),
    ]
    foot = jb.Support(["uy", "uz"][: dimension - 1], springs={"ux": 30 * next(x) * F / L}, angle=view.turn + 0.2)
    members = {name: jb.Member(*name, section()) for name in ("AB", "BC", "CD")}
    return jb.Model(nodes, members, {"A": "fixed", "D": foot}, loads)


def solve(analysis, model, view, path=("AB", "BC", "CD"), **more):
    damping = {"stiffness": 0.05 * view.time, "mass": 0.1 / view.time}
    options = {
        "buckling": {"modes": 2},
        "vibration": {"modes": 2},
        "equilibrium_path": {"until": {"factor": 1.5}},
        "equilibria": {"max_force": 3 * view.force, "starts": 4, "max_states": 4, "max_intervals": 2},
        "harmonic": {"omega": [1.5 / view.time], "damping": damping},
        "response_spectrum": {
            "spectrum": np.array([[0, 2], [30, 1]]) * [view.time, view.length / view.time**2],
            "damping": {"ratio": 0.1},
        },
        "time_history": {
            "times": np.array([1.0, 2.5]) * view.time,
            "functions": {"wind": [[0, 0], [0.8 * view.time, 1]]},
            "damping": damping,
        },
        "moving_load": {
            "axles": [(0, 1), (0.3 * view.length, 2)],
            "lane": 1 / view.length,
            "path": list(path),
            "direction": tuple(-view.force * view.axes[: model.dimension, 1]),
            "stations": 1,
        },
        "influence": {
            "of": {"node": "A", "value": "mz"},
            "path": list(path),
            "direction": tuple(-view.force * view.axes[: model.dimension, 1]),
        },
    }
    return ANALYSES[analysis](model, **options.get(analysis, {}), **more)


def solve_design(analysis, dimension, numbers, **options):
    """Each load inside a member divides it, which slows a space frame too much for an analysis that iterates."""
    model = frame(analysis, dimension, numbers, View())
    nodal, _, line = model.loads
    if (analysis, dimension) == ("stability", 3):
        model = dataclasses.replace(model, loads=[nodal, jb.LineLoad("BC", qy=line.qy)])
    if (analysis, dimension) == ("influence", 3):
        nodes, supports = {name: model.nodes[name] for name in "AB"}, {"A": "fixed", "B": model.supports["D"]}
        return solve(analysis, jb.Model(nodes, {"AB": model.members["AB"]}, supports, [nodal]), View(), ["AB"])
    return solve(analysis, model, View(), **options)


def state_of(result):
    """With its load factor."""
    if isinstance(result, jb.Path):
        return result.final, result.final.factor
    if isinstance(result, jb.Collapse):
        return result.state, result.factor
    return (result.states[0] if isinstance(result, jb.Equilibria) else result), 1.0


def answer(result, view):
    """Its main numbers, in the first axes and units."""
    if isinstance(result, jb.Harmonic):
        return jnp.hstack([part(answer(result.states[0], view)) for part in (jnp.real, jnp.imag)])
    if isinstance(result, jb.TimeHistory):
        return answer(result.states[-1], view)
    if isinstance(result, jb.ResponseSpectrum):
        peaks = result.base_shear / view.force, result.displacement("B").ux / view.length
        return jnp.hstack([*peaks, result.reaction("A").mz / view.force / view.length])
    if isinstance(result, jb.State | jb.Path | jb.Equilibria):
        state, size = state_of(result)[0], len(state_of(result)[0].displacement("B"))
        moves, forces = (jnp.stack(own) for own in (state.displacement("B"), state.reaction("A")))
        count = 2 if size == 3 else 3
        back = view.axes[:count, :count].T
        turn, couple = (own[2 if size == 3 else 5] for own in (moves, forces))
        moved, held = back @ moves[:count] / view.length, back @ forces[:count] / view.force
        return jnp.hstack([moved, turn, held, couple / view.force / view.length])
    if isinstance(result, jb.Influence):
        return jnp.hstack([result.max.value, result.min.value, result.standing]) / view.force / view.length
    if isinstance(result, jb.MovingLoad):
        return jnp.hstack([side.mz for side in result.reactions["A"]]) / view.force / view.length
    if isinstance(result, jb.Vibration):
        return result.omega * view.time
    return result.factors if isinstance(result, jb.Buckling) else result.factor[None]


def tolerance_of(analysis, dimension):
    return TOLERANCES.get(analysis, 1e-9 if dimension == 2 else 1e-6)

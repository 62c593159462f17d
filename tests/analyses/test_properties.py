"""What must hold for every verb, on random frames. The frames share a layout, so that each verb compiles few times."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbeam as jb
from jaxbeam.files.model_file import VERBS
from jaxbeam.model.splitting import split
from jaxbeam.report.balance import balance

SEEDS = range(4)
NUMBERS = 24
# The accuracy that each verb's page states, with a margin. The others are exact.
TOLERANCES = dict.fromkeys(("large_displacement", "equilibrium_path", "equilibria", "stability", "shakedown"), 1e-6)
IN_SPACE = [
    pytest.param((verb, 3), marks=pytest.mark.slow) for verb in ("linear", "buckling", "vibration", "stability")
]
CASES = [(verb, 2) for verb in VERBS] + IN_SPACE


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


def frame(verb, dimension, numbers, view):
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
    follows = {"follower": 0.7 * next(x)} if verb == "stability" else {}
    loads = [
        jb.NodalLoad("B", **vector("f", F * next(x), 0.4, -1, 0.1), mz=0.1 * F * L, case="wind", **follows),
        jb.PointLoad("BC", 0.3 * L * next(x), **vector("f", F * next(x), 0.1, -1, 0), case="crane"),
        jb.LineLoad("BC", **{key: (first[key], last[key]) for key in first}, start=0.1 * L, end=0.6 * L, case="snow"),
    ]
    foot = jb.Support(["uy", "uz"][: dimension - 1], springs={"ux": 30 * next(x) * F / L}, angle=view.turn + 0.2)
    members = {name: jb.Member(*name, section()) for name in ("AB", "BC", "CD")}
    return jb.Model(nodes, members, {"A": "fixed", "D": foot}, loads)


def solve(verb, model, view, path=("AB", "BC", "CD")):
    options = {
        "buckling": {"modes": 2},
        "vibration": {"modes": 2},
        "equilibrium_path": {"until": {"factor": 1.5}},
        "equilibria": {"max_force": 3 * view.force, "starts": 4, "max_states": 4, "max_intervals": 2},
        "influence": {
            "of": {"node": "A", "value": "mz"},
            "path": list(path),
            "direction": tuple(-view.force * view.axes[:2, 1]),
        },
    }
    return VERBS[verb](model, **options.get(verb, {}))


def state_of(result):
    """With its load factor."""
    if isinstance(result, jb.Path):
        return result.final, result.final.factor
    if isinstance(result, jb.Collapse):
        return result.state, result.factor
    return (result.states[0] if isinstance(result, jb.Equilibria) else result), 1.0


def answer(result, view):
    """Its main numbers, in the first axes and units."""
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
    if isinstance(result, jb.Vibration):
        return result.omega * view.time
    return result.factors if isinstance(result, jb.Buckling) else result.factor[None]


def rewritten(model, seed):
    """With BC reversed, every member split, and every list backwards. Also the way from A to D."""
    length = float(np.linalg.norm(np.subtract(model.nodes["B"], model.nodes["C"])))
    nodal, point, line = model.loads
    swapped = {key: getattr(line, key)[::-1] for key in ("qx", "qy", "qz") if getattr(line, key)}
    loads = [
        nodal,
        dataclasses.replace(point, at=length - point.at),
        dataclasses.replace(line, start=length - line.end, end=length - line.start, **swapped),
    ]
    members = model.members | {"BC": jb.Member("C", "B", model.members["BC"].section)}
    model, parts = split(dataclasses.replace(model, members=members, loads=loads), 0.2 + 0.01 * seed)
    tables = {table: dict(reversed(getattr(model, table).items())) for table in ("nodes", "members", "supports")}
    path = [*parts["AB"].names, *parts["BC"].names[::-1], *parts["CD"].names]
    return dataclasses.replace(model, loads=model.loads[::-1], **tables), path


@pytest.fixture(scope="module", params=CASES, ids=lambda case: "-".join(map(str, case)))
def case(request):
    verb, dimension = request.param
    results = [solve(verb, frame(verb, dimension, draw(seed), View()), View()) for seed in SEEDS]
    expected = np.array([answer(result, View()) for result in results])
    assert np.isfinite(expected).all()
    assert len(np.unique(expected[:, 0])) == len(SEEDS)

    def check(found):
        tolerance = TOLERANCES.get(verb, 1e-9 if dimension == 2 else 1e-6)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * abs(expected).max() / 10)

    yield verb, dimension, results, check
    jax.clear_caches()


def test_reactions_balance_the_loads(case):
    verb, dimension, results, _ = case
    theory = "large_displacement" if verb.startswith("equilibri") else verb
    for seed, result in zip(SEEDS, results, strict=True):
        # The other verbs have no reactions of their own, and start from those of linear theory.
        if not isinstance(result, jb.State | jb.Path | jb.Equilibria | jb.Collapse):
            result = jb.linear(frame("linear", dimension, draw(seed), View()))
        state, factor = state_of(result)
        found = balance(state, theory if theory in ("second_order", "large_displacement") else "linear", float(factor))
        assert found.residual < 1e-8 < abs(found.reactions).max()


def test_other_axes_and_units_change_nothing(case):
    verb, dimension, _, check = case
    randoms = (np.random.default_rng(100 + seed).uniform(-1, 1, 7) for seed in SEEDS)
    views = [View(3 * r[0], tuple(50 * r[1:4]), *10 ** (r[4:] * (6, 8, 3))) for r in randoms]
    models = [frame(verb, dimension, draw(seed), view) for seed, view in zip(SEEDS, views, strict=True)]
    check([answer(solve(verb, model, view), view) for model, view in zip(models, views, strict=True)])


def test_reversing_splitting_and_reordering_change_nothing(case):
    verb, dimension, _, check = case
    models = [rewritten(frame(verb, dimension, draw(seed), View()), seed) for seed in SEEDS]
    check([answer(solve(verb, model, View(), path), View()) for model, path in models])


@pytest.mark.parametrize("way", ["jit of vmap", *(pytest.param(w, marks=pytest.mark.slow) for w in ("jit", "vmap"))])
def test_transforms_agree_with_a_plain_call(case, way):
    verb, dimension, _, check = case

    def design(numbers):
        return answer(solve(verb, frame(verb, dimension, numbers, View()), View()), View())

    designs = np.array([draw(seed) for seed in SEEDS])
    if way == "jit":
        check(list(map(jax.jit(design), designs)))
    else:
        check((jax.vmap(design) if way == "vmap" else jax.jit(jax.vmap(design)))(designs))

"""The default descent: optax's L-BFGS on the variables that no bound holds, with a search that survives failures.

A structure's response has kinks, where the governing mechanism or mode changes, and the best design often lies on one.
So the line search asks only for Wolfe's weak conditions, and a design counts as stationary when the gradients close
around it enclose zero (Lewis and Overton's test). Where they do not, the shortest among them leads along the kink.

An optax optimiser of the user's choice may take its place.
"""

import collections
from collections.abc import Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.errors import ModelError
from jaxbeam.runtime.compiling import compiled
from jaxbeam.studies.optimize.merit import DesignPoint, Merit, lagrangian
from jaxbeam.studies.optimize.optimum import Stop
from jaxbeam.studies.optimize.problem import Problem, Variables

_MEMORY = 30
_FLAT = 1e-5  # a gradient, over the objective's own when the descent began
_PATIENCE = 12  # searches in a row that go nowhere
_ARMIJO = 1e-4  # the fraction of the expected fall that a step must bring
_LEVEL = 1e-11  # a change of the merit that is rounding
_CURVED = 1e-10  # the least cosine between a step and the change of the gradient


def descend(merit: Merit, point: DesignPoint, tolerance: float) -> Generator[DesignPoint, None, Stop]:
    """Yields each better point, and returns why there is no other."""
    pairs: collections.deque[tuple[Variables, Variables]] = collections.deque(maxlen=_MEMORY)
    search, idle, shortest = _Search(merit, tolerance), 0, point.gradient
    while idle < _PATIENCE:
        free = free_variables(merit.problem, point)
        if not (point.gradient * free).any():
            return Stop.CONVERGED
        direction = _downhill(shortest * free, 1e-3) if idle % 3 == 2 else _quasi_newton(pairs, point.gradient, free)
        trial = search.along(point, direction)
        idle += 1
        if trial is not None:
            idle *= distance(trial.at, point.at) <= tolerance
            pairs.append((trial.at - point.at, trial.gradient - point.gradient))
            yield (point := trial)
        if idle:
            shortest = search.shortest_gradient(point)
            if np.linalg.norm(shortest) <= max(_FLAT, 10 * tolerance):
                return Stop.CONVERGED
            if trial is None:
                pairs.clear()
    if search.fails_near(point):
        return Stop.BLOCKED
    # A stiff penalty leaves a gradient even within the tolerance of its minimum.
    is_within = np.linalg.norm(shortest) <= min(merit.penalty * tolerance, 20 * tolerance**0.5)
    return Stop.CONVERGED if is_within else Stop.STALLED


def free_variables(problem: Problem, point: DesignPoint) -> np.ndarray:
    return ~((point.at <= problem.low) & (point.gradient >= 0) | (point.at >= problem.high) & (point.gradient <= 0))


def distance(at: Variables, origin: Variables) -> float:
    return float((abs(at - origin) / np.maximum(1, abs(origin))).max())


class _Search:
    """Line searches, and what they have seen."""

    def __init__(self, merit: Merit, tolerance: float) -> None:
        self._merit, self._tolerance = merit, tolerance
        self._seen: collections.deque[tuple[Variables, DesignPoint | None]] = collections.deque(maxlen=200)

    def along(self, start: DesignPoint, direction: Variables) -> DesignPoint | None:
        """A line search by bisection, on a path that bends at the bounds."""
        problem, length = self._merit.problem, distance(start.at + direction, start.at)
        best, short, long, step, longest = None, 0.0, np.inf, 1.0, 2 / max(length, 1e-300)
        failed = False
        while True:
            step = min(step, longest)
            at = np.clip(start.at + step * direction, problem.low, problem.high)
            move = at - start.at
            expected = float(start.gradient @ move)
            trial = self._try(at) if expected < 0 else start
            if trial is None or expected >= 0 or not _is_lower(trial, start, expected, float(trial.gradient @ move)):
                long, failed = step, trial is None
            # After a failure the first sound step is taken: a longer one would only creep up to the edge.
            elif trial.gradient @ move >= 0.9 * expected or step == longest or failed:
                return trial
            else:
                best, short = trial, step
            if long - short < max(0.02 * short, 0.1 * self._tolerance / max(length, 1e-300)):
                return best
            step = 3 * short if long == np.inf else (short + long) / 2 if short else 0.3 * long

    def shortest_gradient(self, point: DesignPoint) -> Variables:
        """The shortest gradient in the convex hull of those close to `point`, but for any beyond a jump."""
        from scipy.optimize import nnls

        near = [point, *(other for other in self._near(point) if other and _is_continuous(point, other))]
        free = free_variables(self._merit.problem, point)
        gradients = np.array([neighbour.gradient for neighbour in near]).T * free[:, None]
        matrix = np.vstack([gradients / (abs(gradients).max() or 1), np.ones(len(near))])
        shares = nnls(matrix, np.eye(1, len(matrix), len(matrix) - 1)[0], maxiter=100 * len(near))[0]
        return gradients @ shares / shares.sum()

    def fails_near(self, point: DesignPoint) -> bool:
        return any(trial is None for trial in self._near(point))

    def _near(self, point: DesignPoint) -> list[DesignPoint | None]:
        return [trial for at, trial in self._seen if distance(at, point.at) <= 30 * self._tolerance]

    def _try(self, at: Variables) -> DesignPoint | None:
        self._seen.append((at, self._merit(at)))
        return self._seen[-1][1]


def _is_continuous(point: DesignPoint, other: DesignPoint) -> bool:
    explained = float((abs(point.gradient) + abs(other.gradient)) @ abs(other.at - point.at))
    return abs(other.merit - point.merit) <= 10 * explained + 1e-8 * (1 + abs(point.merit))


def _is_lower(trial: DesignPoint, start: DesignPoint, expected: float, slope: float) -> bool:
    """Where rounding hides the fall of the merit, the slope vouches for it (Hager and Zhang)."""
    level = trial.merit <= start.merit + _LEVEL * abs(start.merit) and abs(slope) <= -0.9 * expected
    return level or trial.merit < start.merit + _ARMIJO * expected


def _downhill(gradient: Variables, length: float) -> Variables:
    return -length * gradient / (abs(gradient).max() or 1)


def _quasi_newton(
    pairs: collections.deque[tuple[Variables, Variables]], gradient: Variables, free: np.ndarray
) -> Variables:
    changes = [np.array(pair) * free for pair in pairs]
    curved = [pair for pair in changes if pair[0] @ pair[1] > _CURVED * np.linalg.norm(pair, axis=1).prod()]
    if not curved:
        return _downhill(gradient * free, 0.1)
    padded = np.concatenate([np.zeros((_MEMORY - len(curved), 2, len(free))), curved])
    return -np.asarray(_precondition(padded, gradient * free))


@compiled
def _precondition(changes: Float[Array, "pair 2 variable"], gradient: Float[Array, " variable"]) -> Array:
    """The memory is filled anew each time, as its pairs change with the variables that are free."""
    import optax

    method, zero = optax.scale_by_lbfgs(_MEMORY), jnp.zeros_like(gradient)

    def remember(state: optax.ScaleByLBFGSState, change: Array) -> tuple[optax.OptState, Array]:
        state = state._replace(params=-change[0], updates=gradient - change[1])
        direction, state = method.update(gradient, state, zero)  # pyright: ignore
        return state, direction  # pyright: ignore[reportReturnType]

    return jax.lax.scan(remember, method.update(gradient, method.init(zero), zero)[1], changes)[1][-1]  # pyright: ignore


class Chosen:
    """Descent by the user's optimiser, whose state lasts between descents: a schedule counts all the steps."""

    def __init__(self, optimizer: Any, problem: Problem) -> None:
        import optax

        if not isinstance(optimizer, optax.GradientTransformation):
            raise ModelError(
                f"optimize: optimizer must be one of optax's, such as optax.adam(0.01), not {optimizer!r:.60}."
            )
        method = optax.with_extra_args_support(optimizer)

        def update(state: Any, point: DesignPoint, gradient: Array, weights: tuple[Array, Array]) -> Any:
            def value_fn(at: Array) -> Array:
                inside = jnp.where(at < problem.low, problem.low, jnp.where(at > problem.high, problem.high, at))
                return lagrangian(problem, weights, problem.values(inside))

            return method.update(gradient, state, point.at, value=point.merit, grad=gradient, value_fn=value_fn)

        self._state, self._update = method.init(jnp.asarray(problem.start)), compiled(update)

    def descend(self, merit: Merit, point: DesignPoint, tolerance: float) -> Generator[DesignPoint, None, Stop]:
        """A step is cut back to the bounds, and halved until its analyses succeed."""
        problem = merit.problem
        while abs(gradient := point.gradient * free_variables(problem, point)).max() > 10 * tolerance:
            step, self._state = self._update(self._state, point, gradient, merit.weights)
            step = np.asarray(step)
            if not np.isfinite(step).all():
                return Stop.STALLED
            while (trial := merit(np.clip(point.at + step, problem.low, problem.high))) is None:
                step = step / 2
                if distance(point.at + step, point.at) < tolerance:
                    return Stop.BLOCKED
            yield (point := trial)
        return Stop.CONVERGED

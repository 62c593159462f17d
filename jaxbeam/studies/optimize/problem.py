"""A design problem in scaled variables, with one program for its values and any gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxbeam.errors import AnalysisError, ModelError
from jaxbeam.runtime.program import Program
from jaxbeam.runtime.transforms import types_of

Variables = Float[np.ndarray, " variable"]
ByConstraint = Float[np.ndarray, " row"]  # the objective, the inequalities, then the equalities
Constraints = Callable[[Any], Any] | Sequence[Callable[[Any], Any]] | None
# Constraints beyond this many share their scales, as each scale costs a gradient.
_MOST_GROUPS = 24


class Problem:
    """Each variable is divided by its size, so `start`, `low` and `high` are near one."""

    def __init__(
        self, objective: Callable[[Any], Any], x0: Any, bounds: Any, inequalities: Constraints, equalities: Constraints
    ) -> None:
        groups = {"objective": [objective], "inequalities": inequalities, "equalities": equalities}
        self._groups = [_listed(*group) for group in groups.items()]
        x0 = jax.tree.map(_variable, x0)
        flat, self._unravel = ravel_pytree(x0)
        if not flat.size:
            raise ModelError("optimize: x0 holds no variables.")
        if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise ModelError("optimize: bounds must be a pair, (low, high).")
        sides = zip(bounds or [None] * 2, (-np.inf, np.inf), strict=True)
        self._limits = low, high = [_spread(side, x0, far) for side, far in sides]
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ModelError("optimize: a lower bound is above its upper one, or is not a number.")
        start = np.clip(flat, low, high)
        largest = np.concatenate([np.full(leaf.size, abs(leaf).max(initial=0)) for leaf in jax.tree.leaves(x0)])
        self._size = _sizes(np.asarray(start), largest, low, high)
        self.start, self.low, self.high = (np.asarray(a) / self._size for a in (start, low, high))

        # Traced once, for these shapes and for the gradient.
        self._traced = jax.jit(self._by_group)
        one, below, level = (group.size for group in jax.eval_shape(self._traced, self.start))
        if one != 1:
            raise ModelError(f"optimize: the objective must return one number, not {one}.")
        self.floor: ByConstraint = np.array([-np.inf, *[0.0] * below, *[-np.inf] * level])  # of each row's multiplier
        self.program = Program(self._pull, types_of([self.start, self.floor, self.floor]), repeated=True)

    def design(self, scaled: Variables) -> Any:
        return self._unravel(jnp.asarray(np.clip(scaled * self._size, *self._limits)))

    def values(self, scaled: Any) -> Float[Array, " row"]:
        return jnp.concatenate(self._traced(scaled))

    def pull(
        self, scaled: Variables, multipliers: ByConstraint, penalties: ByConstraint
    ) -> tuple[ByConstraint, Variables]:
        """The values, and the gradient of their sum with the weights `multipliers` + `penalties` × values."""
        values, gradient = jax.device_get(self.program(scaled, multipliers, penalties))
        return values, gradient

    def excess(self, values: ByConstraint) -> ByConstraint:
        """By how much each constraint is broken. The objective's row is zero."""
        return np.append(0.0, abs(np.maximum(values, self.floor)[1:]))

    def require_sound_start(self) -> None:
        values, gradient = self.pull(self.start, np.ones_like(self.floor), np.zeros_like(self.floor))
        if np.isfinite([values[0], *self.excess(values), *gradient]).all():
            return
        # Outside `jit` an analysis raises, and names the cause.
        plain = np.concatenate(self._by_group(self.start))
        if not np.isfinite([plain[0], *self.excess(plain)]).all():
            cause = f"the objective is {plain[0]}" if not np.isfinite(plain[0]) else "a constraint is NaN or infinite"
        elif np.isfinite([values[0], *self.excess(values)]).all():
            cause = "a gradient is NaN or infinite"
        else:
            cause = "an analysis fails under jit, where it cannot refine. Give it a larger max_intervals or max_steps"
        raise AnalysisError(f"optimize: at x0, {cause}. The search needs a sound design to start from.")

    def _by_group(self, scaled: Any) -> list[Array]:
        # Scaling back may miss a bound by rounding. The clip must not touch the derivative.
        exact = scaled * self._size
        design = self._unravel(exact + jax.lax.stop_gradient(jnp.clip(exact, *self._limits) - exact))
        return [ravel_pytree([function(design) for function in group])[0].astype(float) for group in self._groups]

    def _pull(self, scaled: Array, multipliers: Array, penalties: Array) -> tuple[list[Array], None]:
        values, backward = jax.vjp(self.values, scaled)
        weights = jnp.where(penalties > 0, jnp.maximum(multipliers + penalties * values, self.floor), multipliers)
        return [values, backward(weights)[0]], None


def _listed(name: str, functions: Constraints) -> list[Callable[[Any], Any]]:
    listed = [] if functions is None else list(functions) if isinstance(functions, tuple | list) else [functions]
    for function in listed:
        if not callable(function):
            raise ModelError(f"optimize: {name} takes a function of the design, not {type(function).__name__}.")
    return listed  # pyright: ignore[reportReturnType]


def _variable(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ModelError(f"optimize: x0 must hold finite real numbers, not {leaf!r:.60}.")
    return array.astype(float)


def _spread(bound: Any, part: Any, far: float) -> Variables:
    """A bound for each variable, from one that has the structure of x0, or a number or None in place of any part."""
    leaves = jax.tree.leaves(part)
    count = sum(leaf.size for leaf in leaves)
    if bound is None or isinstance(bound, int | float) or getattr(bound, "ndim", None) == 0:
        return np.full(count, far if bound is None else float(bound))
    try:
        if isinstance(part, np.ndarray):
            return np.broadcast_to(np.asarray(bound, float), part.shape).ravel()
        children, structure = jax.tree.flatten(part, is_leaf=lambda child: child is not part)
        like = type(part)(bound) if type(part) in (list, tuple) else bound
        bounds = structure.flatten_up_to(like)
    except (TypeError, ValueError):
        raise ModelError(f"optimize: the bound {bound!r:.60} does not have the structure of x0.") from None
    return np.concatenate([[], *(_spread(entry, child, far) for entry, child in zip(bounds, children, strict=True))])


def _sizes(start: Variables, largest: Variables, low: Variables, high: Variables) -> Variables:
    """Each variable's size: that of its start, unless that is zero or its bounds lie on both sides of zero."""
    width = high - low
    bounded = np.isfinite(width) & (width > 0)
    fallback = np.where(bounded, width, np.where(largest > 0, largest, 1.0))
    floor = np.where(bounded & (low < 0) & (high > 0), 0.01 * width, 0.0)
    return np.where(abs(start) > 1e-14 * fallback, np.maximum(abs(start), floor), fallback)


def scales_at(problem: Problem, at: Variables, previous: ByConstraint | None) -> ByConstraint:
    """The scales of all rows, from the gradients, so that neither units nor constant terms matter."""
    count, random = len(problem.floor), np.random.default_rng(0)

    def slope(rows: np.ndarray, at: Variables) -> tuple[ByConstraint, float]:
        weights = np.zeros(count)
        weights[rows] = random.choice([-1, 1], len(rows)) / np.sqrt(len(rows))
        values, gradient = problem.pull(at, weights, np.zeros(count))
        return values, float(np.nan_to_num(np.linalg.norm(gradient * (problem.low < problem.high)), posinf=0))

    scales = np.zeros(count)
    values, scales[0] = slope(np.array([0]), at)
    for rows in filter(len, np.array_split(np.arange(1, count), _MOST_GROUPS)):
        scales[rows] = slope(rows, at)[1]
    # A gradient vanishes at an extreme. The objective's is then taken nearby, and a constraint's value stands in.
    if previous is None:
        nearby = np.clip(at + 0.01 * random.normal(size=len(at)), problem.low, problem.high)
        scales[0] = max(scales[0], slope(np.array([0]), nearby)[1])
    scales[1:] = np.maximum(scales, 0.1 * abs(np.nan_to_num(values, neginf=0)))[1:]
    if previous is None:
        return np.where(scales > 0, scales, 1.0)
    return np.where(scales > 0, scales, previous)

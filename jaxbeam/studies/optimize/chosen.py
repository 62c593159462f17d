"""Descent by an optax optimiser of the user's choice."""

from collections.abc import Generator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbeam.errors import ModelError
from jaxbeam.runtime.compiling import compiled
from jaxbeam.studies.optimize.lbfgs import distance, free_variables
from jaxbeam.studies.optimize.merit import Merit, Point, lagrangian
from jaxbeam.studies.optimize.problem import Problem
from jaxbeam.studies.optimize.result import Stop


class Chosen:
    """Its state lasts from one descent to the next, so a schedule counts all the steps."""

    def __init__(self, optimizer: Any, problem: Problem) -> None:
        import optax

        if not isinstance(optimizer, optax.GradientTransformation):
            raise ModelError(
                f"optimize: optimizer must be one of optax's, such as optax.adam(0.01), not {optimizer!r:.60}."
            )
        method = optax.with_extra_args_support(optimizer)

        def update(state: Any, point: Point, gradient: Array, weights: tuple[Array, Array]) -> Any:
            def value_fn(at: Array) -> Array:
                inside = jnp.where(at < problem.low, problem.low, jnp.where(at > problem.high, problem.high, at))
                return lagrangian(problem, weights, problem.values(inside))

            return method.update(gradient, state, point.at, value=point.merit, grad=gradient, value_fn=value_fn)

        self._state, self._update = method.init(jnp.asarray(problem.start)), compiled(update)

    def descend(self, merit: Merit, point: Point, tolerance: float) -> Generator[Point, None, Stop]:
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

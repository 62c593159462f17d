"""The result of `influence`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbeam.analyses.influence.line import Extreme, Extremes, Line
from jaxbeam.analyses.result import Result, for_each_design
from jaxbeam.errors import ModelError
from jaxbeam.numerics.arrays import as_floats, is_traced


class Influence(Result):
    """One response of a frame, against the position of a unit force along a path."""

    line: Line
    standing: Float[Array, "*batch"]  # the response to the model's own loads, which the line leaves out
    axles: Float[Array, "*batch axle 2"] | None
    subject: str = eqx.field(static=True)

    @property
    def length(self) -> Float[Array, "*batch"]:
        return _length(self)

    @property
    def max(self) -> Extreme:
        return _extremes(self).max

    @property
    def min(self) -> Extreme:
        return _extremes(self).min

    @property
    def train(self) -> Extremes | None:
        """Under the `axles` that the verb was given, if any."""
        return None if self.axles is None else _own_train(self)

    def at(self, position: ArrayLike) -> Float[Array, "..."]:
        """At any distances along the path: just beyond a jump, and zero off the path."""
        return _at(self, as_floats(position))

    def under(self, axles: Any) -> Extremes:
        """The extremes as a train crosses from the path's start. Each axle is (distance behind the first, load)."""
        return _train(self, checked_axles(axles))

    def to_dict(self) -> dict[str, Any]:
        def plain(extremes: Extremes) -> dict[str, Any]:
            return {key: jax.tree.map(float, own)._asdict() for key, own in extremes._asdict().items()}

        heading, train, positions = self._heading(), self.train, self.samples()
        line = {"position": positions.tolist(), "value": np.asarray(self.at(positions)).tolist()}
        own = {"standing": float(self.standing), "train": train and plain(train), "line": line}
        return heading | plain(_extremes(self)) | own

    def samples(self, count: int = 20) -> Float[np.ndarray, " point"]:
        """For one design, positions that divide each piece of the line, with both sides of any jump."""
        line = jax.device_get(self.line)
        bounds, counts = line.bounds, line.counts
        shares = np.clip(np.linspace(0, 1, count + 1), 0, 1 - 1e-9)
        return (bounds[:-1, None] + np.diff(bounds)[:, None] * shares)[counts].ravel()


def checked_axles(axles: Any) -> Float[Array, "axle 2"]:
    array: Any
    try:
        array = as_floats(axles)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or array.shape[1] != 2 or not len(array) or not (is_traced(array) or np.isfinite(array).all()):
        raise ModelError(f"axles must be a list of [distance behind the first axle, load], not {axles!r:.60}.")
    return array


def _for_each_line(function: Callable[..., Any], shared: int = 0) -> Callable[..., Any]:
    """The subject holds a name, so it is kept out of the program's key as the title is."""
    program = for_each_design(function, shared=shared)
    return lambda result, *arguments: program(dataclasses.replace(result, subject=""), *arguments)


_length = _for_each_line(lambda result: result.line.bounds[-1])
_extremes = _for_each_line(lambda result: result.line.extremes())
_own_train = _for_each_line(lambda result: result.line.under(result.axles).extremes())
_train = _for_each_line(lambda result, axles: result.line.under(axles).extremes(), shared=1)
_at = _for_each_line(lambda result, position: result.line.at(position), shared=1)

"""The members' tapers of one field, as series in the place along each member. Tapers of one kind go together."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.model.taper import MOST_VALUES, Taper
from jaxbeam.numerics.arrays import is_traced, namespace
from jaxbeam.numerics.piecewise import Piecewise, approximated, interpolated

# Under a transform every design takes them all. The plastic moment has a kink where its axis leaves a flange.
_TRACED_PIECES, _TRACED_PLASTIC_PIECES, _MOST_PIECES = 8, 16, 64


class Fitted(NamedTuple):
    middles: dict[int, Any]  # the values at mid-length, by the member's index
    ratios: Piecewise  # to those, for every member


def fitted(field: str, tapers: Mapping[int, Taper], members: int) -> Fitted:
    """`tapers` are by the member's index."""
    kinds: dict[Any, dict[int, list[Any]]] = {}
    for identity, taper in {id(taper): taper for taper in tapers.values()}.items():
        numbers, kind = jax.tree.flatten(taper)
        kinds.setdefault(kind, {})[identity] = numbers

    parts, middles = [Piecewise.one(1)], {}
    for kind, rows in kinds.items():
        columns = list(zip(*rows.values(), strict=True))
        if any(is_traced(number) for column in columns for number in column):
            numbers = [namespace(*column).asarray(column, float) for column in columns]
            middle, ratios = _fit(kind, numbers, _TRACED_PLASTIC_PIECES if field == "Mp" else _TRACED_PIECES)
        else:
            middle, ratios = _known_fit(kind, tuple(tuple(map(float, column)) for column in columns))
        middles |= zip(rows, middle, strict=True)
        parts.append(ratios)

    terms, pieces = np.max([part.coefficients.shape[:2] for part in parts], axis=0).tolist()
    padded = (part.padded(terms, pieces) for part in parts)
    joined = jax.tree.map(lambda *arrays: namespace(*arrays).concatenate(arrays, axis=-1), *padded)
    lanes = {identity: lane for lane, identity in enumerate(middles, 1)}
    ratios = joined.of(np.array([lanes[id(tapers[row])] if row in tapers else 0 for row in range(members)]))
    return Fitted({row: middles[id(taper)] for row, taper in tapers.items()}, ratios)


@functools.lru_cache(maxsize=64)
def _known_fit(kind: Any, columns: tuple[tuple[float, ...], ...]) -> tuple[Float[Array, " taper"], Piecewise]:
    return _fit(kind, list(map(np.array, columns)), _MOST_PIECES)


def _fit(kind: Any, numbers: list[Any], most: int) -> tuple[Float[Array, " taper"], Piecewise]:
    def at(numbers: list[Any], places: Any) -> Float[Array, "point taper"]:
        # In two axes, as a section would take one axis for a tuple.
        return kind.unflatten([number[None] for number in numbers]).at(places)

    lanes = len(numbers[0])
    if kind.unflatten(numbers).is_polynomial:
        series = interpolated(functools.partial(at, numbers), lanes, MOST_VALUES)
    else:
        series = approximated(at, numbers, lanes, most)
    middle = at(numbers, np.full((1, lanes), 0.5))[0]
    # A middle value that is not positive is reported as that.
    return middle, series.times(1 / namespace(middle).where(middle > 0, middle, 1.0))

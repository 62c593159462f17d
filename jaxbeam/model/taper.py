"""Sizes and properties that vary along a member, and their fits as series in the position along it."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbeam.errors import ModelError
from jaxbeam.model.fields import floats
from jaxbeam.model.notes import noted
from jaxbeam.numerics.arrays import Number, is_traced, namespace
from jaxbeam.numerics.piecewise import Piecewise, approximated, interpolated

MOST_VALUES = 5
# At which a shape's sizes are checked. In two axes, as a section would take one axis for a tuple.
_STATIONS = np.linspace(0, 1, 65)[:, None]

Options = ParamSpec("Options")
Made = TypeVar("Made")

# Under a transform every design takes them all. The plastic moment has a kink where its axis leaves a flange.
_TRACED_PIECES, _TRACED_PLASTIC_PIECES, _MOST_PIECES = 8, 16, 64


class Recipe(NamedTuple):
    """The call that made a section."""

    shape: str  # a classmethod of `Section`
    arguments: dict[str, Any]


class _Formula(NamedTuple):
    """How a property follows from the sizes of a shape."""

    owner: type
    shape: str
    arguments: Any  # their tree
    names: tuple[str | None, ...]  # for each leaf of that, None if it is a number or a taper
    field: str
    part: int | str | None  # of a field that holds several numbers

    def given(self, sizes: Sequence[Any]) -> dict[str, Any]:
        rest = iter(sizes)
        return self.arguments.unflatten([next(rest) if name is None else name for name in self.names])

    def section(self, sizes: list[Any]) -> Any:
        return getattr(self.owner, self.shape)(**self.given(sizes))

    def __call__(self, sizes: list[Any]) -> Any:
        value = getattr(self.section(sizes), self.field)
        return value if self.part is None else value[self.part]


class Taper(eqx.Module):
    """Two to five values at equal steps from a member's start to its end, through which a polynomial is laid.

    It stands for a size of a shape, as in `Section.rectangle(0.2, Taper(0.6, 0.3), E)`, or for a property of a section.
    The properties of such a shape are tapers too, but no polynomials: they keep the sizes, and are exact everywhere.
    """

    _numbers: tuple[Any, ...]  # the values, or the sizes that the formula takes
    _formula: _Formula | None = eqx.field(static=True)

    def __init__(self, *values: Number, _formula: _Formula | None = None) -> None:
        if _formula is None and not 2 <= len(values) <= MOST_VALUES:
            raise ModelError(f"a Taper takes 2 to {MOST_VALUES} values, not {len(values)}.")
        for value in values if _formula is None else ():
            if np.ndim(value) or not (hasattr(value, "dtype") or isinstance(value, int | float)):
                raise ModelError(f"each value of a Taper must be one number, not {value!r}.")
        self._numbers, self._formula = floats(values), _formula

    @property
    def is_polynomial(self) -> bool:
        return self._formula is None

    @property
    def values(self) -> tuple[Number, ...]:
        """Its values at equal steps: those that were given, or five of a shape's property."""
        return self._numbers if self.is_polynomial else tuple(map(self.at, np.linspace(0, 1, MOST_VALUES).tolist()))

    def at(self, place: Any) -> Any:
        """The value at a position from 0 to 1 along the member."""
        if self._formula is not None:
            if np.ndim(place) == 1:
                return self.at(place[:, None])[:, 0]
            return self._formula(_sizes_at(self._numbers, place))
        # By Newton's forward differences, with which equal values give a constant to the last digit.
        rows, differences, steps = list(self._numbers), [], place * (len(self._numbers) - 1)
        while rows:
            differences.append(rows[0])
            rows = [after - before for before, after in itertools.pairwise(rows)]
        value = differences.pop()
        for order in range(len(differences), 0, -1):
            value = differences[order - 1] + value * (steps - (order - 1)) / order
        return value

    @property
    def recipe(self) -> Recipe:
        """For a shape's property, that of the shape."""
        assert self._formula is not None
        return Recipe(self._formula.shape, self._formula.given(self._numbers))

    def whole_at(self, places: Float[np.ndarray, " point"]) -> Any:
        """For a part of a shape's field, all of that field at these positions, each on two axes."""
        assert self._formula is not None
        return self._formula._replace(part=None)(_sizes_at(self._numbers, places[:, None]))

    def between(self, first: float, last: float) -> "Taper":
        """The taper of a part of the member."""
        if self.is_polynomial:
            return Taper(*map(self.at, np.linspace(first, last, len(self._numbers)).tolist()))
        sizes = (size.between(first, last) if is_taper(size) else size for size in self._numbers)
        return Taper(*sizes, _formula=self._formula)

    def __repr__(self) -> str:
        if self._formula is None:
            return f"Taper({', '.join(map(repr, self._numbers))})"
        sizes = ", ".join(f"{name}={size!r}" for name, size in self.recipe.arguments.items())
        return f"{self._formula.shape}({sizes}).{self._formula.field}"


def is_taper(value: object) -> bool:
    return isinstance(value, Taper)


def _sizes_at(sizes: tuple[Any, ...], xi: Any) -> list[Any]:
    return [size.at(xi) if is_taper(size) else size for size in sizes]


def _formula(owner: type, recipe: Recipe) -> tuple[_Formula, tuple[Any, ...]]:
    leaves, tree = jax.tree.flatten(dict(floats(recipe.arguments)), is_taper)
    names = tuple(leaf if isinstance(leaf, str) else None for leaf in leaves)
    return _Formula(owner, recipe.shape, tree, names, "", None), tuple(a for a in leaves if not isinstance(a, str))


def tapering(make: Callable[Options, Made]) -> Callable[Options, Made]:
    """Let a classmethod that makes sections take a `Taper` for any number. It must work on arrays of sizes."""

    _, *positional = inspect.signature(make).parameters

    @functools.wraps(make)
    def call(*arguments: Options.args, **options: Options.kwargs) -> Made:
        given = dict(zip(positional, arguments[1:], strict=False), **options)
        recipe = Recipe(make.__name__, {name: value for name, value in given.items() if value is not None})
        if not any(map(is_taper, jax.tree.leaves(given, is_taper))):
            return noted(make(*arguments, **options), recipe=recipe)
        inspect.signature(make).bind(*arguments, **options)
        whole, numbers = _formula(cast(type, arguments[0]), recipe)
        section = whole.section(_sizes_at(numbers, _STATIONS))
        # A field that is only handed through, such as the density, may be replaced without a change in the tapers.
        handed = {key for key in vars(section).keys() - positional if not is_taper(given.get(key))}
        shaping = {key: value for key, value in recipe.arguments.items() if key not in handed}
        shape, sizes = _formula(whole.owner, recipe._replace(arguments=shaping))

        def along(value: Any, field: str, part: int | str | None = None) -> Any:
            if isinstance(value, tuple):
                return tuple(along(entry, field, index) for index, entry in enumerate(value))
            if isinstance(value, dict):
                return {key: along(entry, field, key) for key, entry in value.items()}
            if np.ndim(value) != _STATIONS.ndim:
                return value
            if not is_traced(value) and (value == value[0, 0]).all():
                return float(value[0, 0])
            return Taper(*sizes, _formula=shape._replace(field=field, part=part))

        fields = {field.name: along(getattr(section, field.name), field.name) for field in dataclasses.fields(section)}
        return noted(dataclasses.replace(section, **fields), recipe=recipe)

    return call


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
    def at(numbers: list[Any], positions: Any) -> Float[Array, "point taper"]:
        # In two axes, as a section would take one axis for a tuple.
        return kind.unflatten([number[None] for number in numbers]).at(positions)

    lanes = len(numbers[0])
    if kind.unflatten(numbers).is_polynomial:
        series = interpolated(functools.partial(at, numbers), lanes, MOST_VALUES)
    else:
        series = approximated(at, numbers, lanes, most)
    middle = at(numbers, np.full((1, lanes), 0.5))[0]
    # A middle value that is not positive is reported as that.
    return middle, series.times(1 / namespace(middle).where(middle > 0, middle, 1.0))

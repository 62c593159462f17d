"""The numbers of a result by their keys in `to_dict()`, such as "members.AB.max.M", under a transform too."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbeam.analyses.collapse.first_order import FirstOrderCollapse
from jaxbeam.analyses.collapse.pushover.result import FirstOrderPushover, Pushover
from jaxbeam.analyses.collapse.space import SpaceCollapse
from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import CriticalPoint, Path
from jaxbeam.analyses.stability import KINDS, Stability
from jaxbeam.elements.state_vector import SpaceValues, Values
from jaxbeam.errors import ModelError, unknown
from jaxbeam.results.collapse import ENDINGS, Collapse, Event, Hinge, SpaceHinge, SpaceSpot, Spot
from jaxbeam.results.collapse import KINDS as COLLAPSES
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.influence import Influence
from jaxbeam.results.modes import Buckling, Vibration
from jaxbeam.results.moving_load import MovingLoad
from jaxbeam.results.response_spectrum import ResponseSpectrum
from jaxbeam.results.result import Result, Rows
from jaxbeam.results.shakedown import FAILURES, Shakedown
from jaxbeam.results.state import MemberValues, PathState, Shape, State
from jaxbeam.results.states import StateList
from jaxbeam.results.status import Status
from jaxbeam.solvers.plasticity.work_equation import Work

# Only these attributes can be reached from a key. Those before the bar are given if the key goes no further.
_KEYS = {
    Shape: "displacements | members",
    State: "reactions | stable",
    PathState: "factor | unstable_modes",
    CriticalPoint: "kind | multiplicity mode",
    MemberValues: "start end max min |",
    Buckling: "factors | modes",
    Vibration: "omega | modes frequency period total_mass effective_mass",
    Harmonic: "amplitudes | phases omega",
    ResponseSpectrum: "base_shear mass_share |",
    TimeHistory: "envelope | states times error",
    Collapse: "factor | kind events mechanism state utilisation",
    FirstOrderCollapse: "| work",
    FirstOrderPushover: "| work",
    SpaceCollapse: "| work",
    Pushover: "| ending final factors states hinges critical_hinge critical_points",
    Shakedown: "kind factor | sections residual",
    Influence: "max min | train standing",
    MovingLoad: "reactions | positions M V",
    Values: "| stress shear_stress von_mises",
    SpaceValues: "| stress shear_stress von_mises",
    Combinations: "envelope | combinations",
    Work: "factor |",
    Spot: "member at x y moment | number",
    SpaceSpot: "z N My T |",
    Hinge: "rotation | yielding",
    SpaceHinge: "rotation_y twist extension |",
    Event: "kind factor | held hinges state",
    Stability: "kind factor omega | searched mode",
    Path: "final | factors critical_points states",
    Equilibria: "states |",
    Rows: "size |",
    Result: "| status",
}


class Output(NamedTuple):
    number: Any
    words: Sequence[str] | None = None  # if the number stands for one of them


def select(result: Result, keys: Sequence[str], members: Sequence[str]) -> dict[str, Output]:
    """Choose outputs by key or, with no keys, the result's main numbers. `members` are the model's names."""

    def follow(item: Any, passed: tuple[str, ...], rest: list[str]) -> Iterator[tuple[str, Output]]:
        if item is None:
            raise ModelError(f'"{".".join(passed)}" is not known for this analysis, or under follower loads.')
        usual, known = _children(item)
        if not known and not rest:
            yield ".".join(passed), item if isinstance(item, Output) else Output(item)
        for key in () if rest else usual:
            yield from follow(_child(item, key, members), (*passed, key), [])
        if rest:
            # A name may have dots of its own.
            size = next((n for n in range(len(rest), 0, -1) if ".".join(rest[:n]) in known), 1)
            key = ".".join(rest[:size])
            if key not in known and not (isinstance(item, Rows | StateList) and key.removeprefix("-").isdecimal()):
                raise ModelError(f'output "{".".join([*passed, *rest])}": {unknown("key", key, known)}')
            yield from follow(_child(item, key, members), (*passed, key), rest[size:])

    return dict(pair for path in [key.split(".") for key in keys] or [[]] for pair in follow(result, (), path))


def _children(item: Any) -> tuple[list[str], list[str]]:
    """The usual keys, and all."""
    if isinstance(item, Output):
        return [], []
    if isinstance(item, Mapping):
        return list(item), list(item)
    usual: list[str] = list(getattr(item, "_fields", ()))
    others: list[str] = []
    for kind, keys in _KEYS.items():
        if isinstance(item, kind):
            first, _, second = keys.partition("|")
            usual, others = usual + first.split(), others + second.split()
    if not usual and (isinstance(item, tuple | StateList) or np.ndim(item)):
        usual = list(map(str, range(len(item))))
    return usual, usual + others


def _child(item: Any, key: str, members: Sequence[str]) -> Any:
    if isinstance(item, Mapping):
        return item[key]
    if key.removeprefix("-").isdecimal():
        return item[int(key)]
    if key == "status":
        return Output(item.status, [status.name.lower() for status in Status])
    if key == "kind" and isinstance(item, Stability):
        return Output(item.kind_index, KINDS)
    if key == "kind" and isinstance(item, Collapse | Shakedown):
        return Output(item.kind_index, COLLAPSES) if isinstance(item, Collapse) else Output(item.alternates, FAILURES)
    if key == "ending":
        return Output(item.ending_index, ENDINGS)
    if key == "kind" and isinstance(item, CriticalPoint):
        return _word(item.is_limit, ("bifurcation", "limit"), item.factor)
    if key in ("kind", "member"):
        return _word(*((item.forms, ("unload", "form")) if key == "kind" else (item.member_index, members)), item.at)
    value = getattr(item, key)
    return Output(value, ("false", "true")) if key in ("stable", "yielding") and value is not None else value


def _word(index: Any, words: Sequence[str], number: Any) -> Output:
    """In a row that a design does not have, `number` is NaN."""
    return Output(index + 0.0 * jnp.asarray(number), words)

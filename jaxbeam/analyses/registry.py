"""The registry of analyses, and of the features of a model that each honours.

It is an allow-list. A column of the packed model that no feature names is refused by every analysis, so a new field
cannot be ignored. A registered analysis also records its status, for a study that sees only what a user's function
returns.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxbeam.errors import ModelError, require_keywords, setting, unknown
from jaxbeam.model.checks import require_field
from jaxbeam.model.frame import Column, Frame, Layout
from jaxbeam.model.notes import noted
from jaxbeam.numerics.arrays import is_traced
from jaxbeam.results.result import Result
from jaxbeam.solvers.plasticity.pushover.strength import INTERACTIONS

Options = ParamSpec("Options")
Answer = TypeVar("Answer", bound=Result)


class StatusRecorder:
    def __init__(self) -> None:
        self.statuses: list[Any] = []
        self._transform, self._missed = get_opaque_trace_state(), False

    @property
    def complete(self) -> bool:
        """Whether there were analyses, and none within a further transform, which a status cannot leave."""
        return bool(self.statuses) and not self._missed

    def enter(self, status: Any) -> None:
        if is_traced(status) and get_opaque_trace_state() != self._transform:
            self._missed = True
        else:
            self.statuses.append(status)


_open: contextvars.ContextVar[StatusRecorder | None] = contextvars.ContextVar("recorder", default=None)


def recording() -> contextlib.AbstractContextManager[StatusRecorder]:
    return setting(_open, StatusRecorder())


def recorded(analysis: Callable[Options, Answer]) -> Callable[Options, Answer]:
    """Every analysis is decorated with this."""

    @functools.wraps(analysis)
    def call(*arguments: Options.args, **options: Options.kwargs) -> Answer:
        try:
            result = analysis(*arguments, **options)
        except TypeError:
            require_keywords(analysis, options)
            raise
        if (recorder := _open.get()) is not None:
            recorder.enter(result.status)
        return result if is_traced(result.status) else noted(result, call=(analysis, arguments, options))

    return call


class Feature(NamedTuple):
    columns: str  # the fields of the packed model that belong to it
    refusal: str = ""  # what an analysis says after its own name; by default it names the field
    zero_is_absent: bool = False


_BASIC = Feature(
    "x y z mass angle springs settle E A I density Mp Np As Asz G J Iy Cw shear_centre wagner wagner_warping z_axis "
    "Mpy Tp fx fy fz mx my mz qx qy qz stretch bend offset at start end bend_z bar roll drawn outline "
    "offsets release warp_release link rigid"
)
_TAPER = Feature("taper", "cannot honour a taper{}. Divide the member into uniform ones.")
_ARC = Feature("arc", "takes straight members only{}. Replace the arc by chords.", True)
_FOUNDATION = Feature("foundation", "cannot honour a foundation{}. Replace it by springs at nodes.", True)
_LAYER = Feature("foundation_shear", "cannot honour a two-parameter foundation{}. Remove foundation_shear.", True)
_UNTWISTED = Feature("untwisted", "cannot honour J = 0: a member that turns in space needs its torsion. Give it a J.")
_FOR_RODS = "which is for large displacements in space, and for motions about them."
_COUPLING = Feature("coupling", f"cannot honour a section's coupling, {_FOR_RODS}", True)
_TWIST = Feature("twist", f"cannot honour an initial twist, {_FOR_RODS}", True)
_FOLLOWER = Feature("follower", "cannot honour a follower load{}. Make it a dead load.", True)
_ONE_WAY = Feature("one_way", "cannot honour a one-way support{}. Make it hold both ways, or remove it.")
_TENSIONLESS = Feature("tensionless", "cannot honour a tensionless foundation{}. Let it pull as well.")

_SLACKENING = Feature("slackens", 'cannot honour a tie or a strut{}. Make it a "bar", or remove it.')
_BOW = Feature("bow", "cannot honour a bow, which is for second_order. Remove it.")
# It does nothing at rest, and is no part of an undamped mode.
_DAMPER = Feature("dampers", "cannot honour a link's damper. Remove it, or use time_history.", True)

PLASTIC = (_BASIC, _TAPER, _DAMPER)  # what the event-to-event solver and shakedown take
_PLASTIC_IN_SPACE = (_BASIC, _DAMPER, _UNTWISTED)
_IN_SPACE = (*PLASTIC, _FOUNDATION, _LAYER, _FOLLOWER, _UNTWISTED)
RODS = (*PLASTIC, _FOUNDATION, _FOLLOWER, _ARC, _COUPLING, _TWIST)  # and small motions about their states
_IN_PLANE = (*_IN_SPACE, _ARC)
_CONTACT = (_ONE_WAY, _TENSIONLESS, _SLACKENING)
_ALL = (*_IN_PLANE, *_CONTACT, _BOW, _COUPLING, _TWIST)
_IN_WORDS = {
    "bow": "a bow",
    "one_way": "a one-way support",
    "tensionless": "a tensionless foundation",
    "slackens": "a tie or a strut",
}


class Scope(NamedTuple):
    plane: tuple[Feature, ...]
    space: tuple[Feature, ...] = ()  # none, if it solves plane models only
    needs_plastic_moment: bool = False
    rods: tuple[Feature, ...] = RODS  # in space, about a deflected state or at large displacements

    def without(self, *features: Feature) -> "Scope":
        kept = (tuple(f for f in scope if f not in features) for scope in (self.plane, self.space, self.rods))
        return Scope(next(kept), next(kept), self.needs_plastic_moment, next(kept))


SCOPES = {
    "linear": Scope((*_IN_PLANE, *_CONTACT), (*_IN_SPACE, *_CONTACT)),
    "second_order": Scope((*_IN_PLANE, *_CONTACT, _BOW), (*_IN_SPACE, *_CONTACT, _BOW)),
    "buckling": Scope(_IN_PLANE, _IN_SPACE),
    "vibration": Scope(_IN_PLANE, _IN_SPACE),
    "large_displacement": Scope((*_IN_PLANE, *_CONTACT), RODS),
    "collapse": Scope(_IN_PLANE, _PLASTIC_IN_SPACE, needs_plastic_moment=True),
    "stability": Scope(_IN_PLANE, _IN_SPACE).without(_DAMPER),
    "equilibrium_path": Scope(_IN_PLANE, RODS),
    "equilibria": Scope(_IN_PLANE),
    "shakedown": Scope(PLASTIC, _PLASTIC_IN_SPACE, needs_plastic_moment=True),
    "influence": Scope(_IN_PLANE, _IN_SPACE),
    "moving_load": Scope(_IN_PLANE, _IN_SPACE),
    "harmonic": Scope(_IN_PLANE, _IN_SPACE),
    "response_spectrum": Scope(_IN_PLANE, _IN_SPACE).without(_DAMPER, _FOLLOWER),
    "time_history": Scope(_IN_PLANE, _IN_SPACE).without(_COUPLING),
}
# The functions, which `registered` enters as jaxbeam is imported.
ANALYSES: dict[str, Any] = dict.fromkeys(SCOPES)


def registered(analysis: Callable[Options, Answer]) -> Callable[Options, Answer]:
    """Decorate an analysis with this, and model files and the command know it."""
    ANALYSES[analysis.__name__] = recorded(analysis)
    return ANALYSES[analysis.__name__]


def check_scope(frame: Frame, analysis: str, scope: Scope) -> Any:
    """Raise a `ModelError` for what the analysis does not honour. Where only traced numbers tell, say if it does."""
    is_honoured = True
    if frame.layout.dimension == 3 and not scope.space:
        *others, last = (name for name in SCOPES if SCOPES[name].space)
        raise ModelError(
            f"{analysis} solves plane models only, and this one has three coordinates a node. "
            f"A space model is for {', '.join(others)} and {last}."
        )
    is_bar = frame.members.given("bar")
    is_truss = (
        (analysis == "collapse" or frame.layout.dimension == 3) and is_bar.all() and frame.members.given("Np").any()
    )
    if scope.needs_plastic_moment and not is_truss:
        remedy = "Give its section an Mp, or make it from a shape and fy."
        require_field(frame, "Mp", f"{analysis} needs a plastic moment. {remedy}")
    for column, feature in _outside(frame.layout, scope):
        values = getattr(frame, column.table)[column.name]
        if feature.zero_is_absent and is_traced(values):
            is_honoured &= jnp.all(values == 0)
            continue
        for row in np.flatnonzero(values if feature.zero_is_absent else column.given):
            refusal = feature.refusal.format(" in a space model" * (feature in scope.plane))
            where = frame.describe(column.table, int(row))
            raise ModelError(f"{where}: {analysis} {refusal or f'cannot honour {column.name}. Remove it.'}")
    return is_honoured


def exceeds(frame: Frame, features: tuple[Feature, ...]) -> bool:
    """Whether the model has a feature beyond these, or may have one by numbers that are traced."""
    columns = (getattr(frame, c.table)[c.name] for c, _ in _outside(frame.layout, Scope(features, features)))
    return any(is_traced(values) or np.any(values) for values in columns)


def check_strengths(frame: Frame, analysis: str, interaction: Any) -> None:
    """Raise unless the sections give all that their yield condition needs, beside `Mp`."""
    bends, remedy = ~frame.members.given("bar"), "Give its section {}, or a shape and fy."
    if interaction is not None:
        if not isinstance(interaction, str) or interaction not in INTERACTIONS:
            raise ModelError(f"interaction: {unknown('rule', interaction, INTERACTIONS)}")
        require_field(frame, "Np", f"interaction needs a squash load. {remedy.format('an Np')}")
    if frame.layout.dimension == 3:
        needs = f"{analysis} in space needs"
        require_field(frame, "Mpy", f"{needs} a plastic moment about y. {remedy.format('an Mpy')}", bends)
        twists = bends & frame.layout.twists
        require_field(frame, "Tp", f"{needs} a plastic torque, unless J = 0. {remedy.format('a Tp')}", twists)


def refuse_together(frame: Frame, analysis: str, fields: Iterable[str], other: str) -> None:
    """Raise if the model has any of these fields, which the analysis honours but not beside the `other` thing."""
    for column in (column for column in frame.layout.columns if column.name.partition(".")[0] in fields):
        field, where = column.name.partition(".")[0], frame.describe(column.table, column.given.index(True))
        raise ModelError(
            f"{where}: {analysis} cannot honour {_IN_WORDS[field]} together with {other}. Remove one of them."
        )


@functools.lru_cache(maxsize=64)
def _outside(layout: Layout, scope: Scope) -> list[tuple[Column, Feature]]:
    features = {field: feature for feature in _ALL for field in feature.columns.split()}
    uses = [(column, features.get(column.name.partition(".")[0], Feature(column.name))) for column in layout.columns]
    outside = [use for use in uses if use[1] not in (scope.plane if layout.dimension == 2 else scope.space)]
    return sorted(outside, key=lambda use: use[1] != _TENSIONLESS)  # which comes with a foundation, and says more

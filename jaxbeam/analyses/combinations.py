"""`combinations`: any analysis under every load combination of a model, and the envelope."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.driver import check_frame, direct_ladder
from jaxbeam.analyses.registry import ANALYSES, recorded, recording
from jaxbeam.assembly.contact import has_contact
from jaxbeam.assembly.direct.structure import is_direct
from jaxbeam.errors import JaxbeamError, ModelError, ModelWarning, UnstableWarning, silencing, warn
from jaxbeam.model.anonymous import anonymous, numbered, relabelled
from jaxbeam.model.checks import check_numbers
from jaxbeam.model.frame import Frame
from jaxbeam.model.model import Model
from jaxbeam.model.naming import check_factors
from jaxbeam.model.notes import noted, notes_of
from jaxbeam.model.packing import groups_of_numbers, indices, pack
from jaxbeam.model.suspicions import warn_if_suspicious
from jaxbeam.numerics.arrays import Number, is_traced, namespace
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.result import ByName, Result, named, take
from jaxbeam.results.state import MemberEnvelopes, State, end_values, stress_table
from jaxbeam.results.status import Status, has_numbers
from jaxbeam.results.stresses import KEYS, reader
from jaxbeam.runtime.compiling import compiled
from jaxbeam.solvers.direct_statics import direct_combinations


class Envelope(NamedTuple):
    """The extremes of a value over the combinations, and the index of the one that gives each."""

    max: Any
    min: Any
    max_index: Any
    min_index: Any


class Combinations(Result):
    """A result for each load combination: `result["ULS"]`. The status is that of the first to fail, if any does."""

    names: tuple[str, ...] = eqx.field(static=True)
    batch: Result  # with the combinations on the axis after any batch's
    alone: dict[int, Result]  # those that needed to refine

    @property
    def combinations(self) -> ByName[Any]:
        def result(index: int) -> Result:
            single = self.alone[index] if index in self.alone else take(self.batch, index, axis=np.ndim(self.status))
            single = single.titled(": ".join(filter(None, (self.title, self.names[index]))))
            return noted(single, call=notes_of(self).get("call"), combination=self.names[index])

        return ByName("combination", indices(self.names), result)

    def __getitem__(self, name: str) -> Any:
        return self.combinations[name]

    def envelope_of(self, value: Callable[[Any], Any]) -> Envelope:
        """The envelope of any numbers, such as `lambda state: state.along("AB", s).M`. NaN if one failed."""
        axis, mapped = np.ndim(self.status), value
        for _ in range(axis + 1):
            mapped = jax.vmap(mapped)
        values = mapped(self.batch)
        for index, result in self.alone.items():
            values = jax.tree.map(lambda all, single, i=index: all.at[i].set(single), values, value(result))
        return _envelope(values, axis=axis)

    def governing(self, index: Any) -> Any:
        """The name for an envelope's index; an array of them for an array, and None if traced."""
        return named(self.names, index)

    @property
    def envelope(self) -> ByName[Any]:
        """The envelopes of `displacements`, `reactions` and `members`; or of `factor`, or the lowest eigenvalue."""
        envelopes = _state_envelopes(self) if isinstance(self.batch, State) else {}
        key = next((key for key in ("factor", "factors", "omega") if key in vars(self.batch)), None)
        if key is not None and not envelopes and not isinstance(self.batch, Harmonic):
            envelopes[key] = self.envelope_of(lambda result: jnp.ravel(getattr(result, key))[0])
        return ByName("key", indices(envelopes), list(envelopes.values()).__getitem__)

    def to_dict(self) -> dict[str, Any]:
        heading = self._heading()
        results = {name: result.to_dict() for name, result in self.combinations.items()}
        return heading | {"combinations": results, "envelope": self.envelope_dict()}

    def envelope_dict(self) -> dict[str, Any]:
        """The `envelope` as plain data."""

        def is_values(item: Any) -> bool:
            return hasattr(item, "with_stresses")

        def stresses(values: Any) -> dict[str, Any]:
            found = {}
            for key in KEYS:
                with contextlib.suppress(ModelError):  # its section does not give it
                    found[key] = plain(getattr(values, key))
            return found

        def plain(item: Any) -> Any:
            if not isinstance(item, Envelope):
                entries = item._asdict() if hasattr(item, "_asdict") else item
                return {key: plain(entry) for key, entry in entries.items()} | (
                    stresses(item) if is_values(item) else {}
                )
            high, low = (float(value) if np.isfinite(value) else None for value in item[:2])
            high_by, low_by = self.governing(item.max_index), self.governing(item.min_index)
            return {"max": high, "max_by": high_by, "min": low, "min_by": low_by}

        return plain(self.envelope)


@recorded
def combinations(model: Model, verb: Callable[..., Result], **options: Any) -> Combinations:
    """Call `verb`, an analysis, with the `options` for every combination of the model, in one batch.

    Those of `linear` share one factorisation, in space or if the members are straight and uniform. Any other is solved
    whole, so a nonlinear analysis superposes nothing. If the model has load cases but no combinations, each case is
    one. A combination that fails in the batch is tried alone, where it refines, or raises with its name.
    """
    if not isinstance(model, Model) or not callable(verb):
        raise ModelError("combinations takes a model and then an analysis, as in combinations(model, jaxbeam.linear).")
    given = model.combinations or {case: {case: 1.0} for case in model.cases}
    if not given:
        raise ModelError("the model has no load cases. Give each load a case, and the model its combinations.")
    check_factors({}, model)
    check_numbers(frame := pack(model))
    warn_if_suspicious(model)
    factors = {case: _stacked([by_case.get(case, 0.0) for by_case in given.values()]) for case in model.cases}
    superposes = (
        verb is ANALYSES["linear"] and not options and is_direct(frame.layout) and not has_contact(frame.layout)
    )
    batch = (superposes and _superposed(model, frame, factors)) or _batch(model, frame, factors, verb, options)

    statuses, alone = batch.status if is_traced(batch.status) else np.array(batch.status), {}
    for index, name in enumerate(given) if not is_traced(statuses) else ():
        if not has_numbers(statuses[index]):
            try:
                with silencing(UnstableWarning, ModelWarning):
                    alone[index] = verb(model.combined(given[name]), **options).titled("")
            except JaxbeamError as error:
                error.args = (f'combination "{name}": {error}',)
                raise
            statuses[index] = alone[index].status
        if statuses[index] == Status.UNSTABLE:
            warn(f'combination "{name}": {Status.UNSTABLE.message}', UnstableWarning)
    return Combinations(_overall(statuses), tuple(given), batch, alone, title=model.title)


def _superposed(model: Model, frame: Frame, factors: dict[str, Any]) -> State | None:
    """None if the model has a fault, which the combination that meets it will then name."""
    try:
        status = check_frame(model, frame, "linear")
    except JaxbeamError:
        return None
    resolution, *_ = direct_ladder(model, frame, None, "linear").values()
    table = namespace(*factors.values()).stack(list(factors.values()), axis=1)
    index = indices(model.cases)
    cases = groups_of_numbers(model, frame.layout, lambda action: index.get(action.case, -1))
    return direct_combinations(frame, status, cases, table, resolution=resolution)


def _batch(model: Model, frame: Frame, factors: dict[str, Any], verb: Callable[..., Result], options: Any) -> Result:
    numbers, others = eqx.partition(options, eqx.is_array)
    leaves, structure = jax.tree.flatten(others)
    solve = functools.partial(_solve, verb=verb, others=(structure, tuple(leaves)))
    # A user's own function may read the names, and so may an option such as `until`.
    is_own = getattr(verb, "__module__", "").startswith("jaxbeam.")
    if is_own and all(isinstance(option, str | int | float | None) for option in options.values()):
        with contextlib.suppress(JaxbeamError):  # it is raised again below, with the names
            by_index = dict(zip(numbered(factors).values(), factors.values(), strict=True))
            return relabelled(solve(anonymous(model), by_index, numbers), frame)
    return solve(dataclasses.replace(model, title="", combinations={}), factors, numbers)


@compiled
def _overall(statuses: Int[Array, " combination"]) -> Int[Array, ""]:
    return jnp.where(has_numbers(statuses).all(), statuses.max(), statuses[jnp.argmin(has_numbers(statuses))])


@compiled
def _envelope(values: Any, *, axis: int) -> Envelope:
    ways = jnp.max, jnp.min, jnp.argmax, jnp.argmin
    return Envelope(*(jax.tree.map(functools.partial(way, axis=axis), values) for way in ways))


def _stacked(factors: list[Number]) -> Float[Array, " combination"]:
    return namespace(*factors).array(factors, dtype=float)


@compiled
def _solve(
    model: Model, factors: dict[str, Array], numbers: Any, *, verb: Callable[..., Result], others: Any
) -> Result:
    options = eqx.combine(numbers, jax.tree.unflatten(*others))
    with recording():
        return jax.vmap(lambda by_case: verb(model.combined(by_case), **options))(factors)


def _state_envelopes(result: Combinations) -> dict[str, Any]:
    """Each table is worked out when it is first asked for."""
    state: Any = result.batch
    layout, names, kinds = state.frame.layout, state.frame.names, state.kinds

    def table(value: Callable[[State], Float[Array, "... field column"]]) -> Callable[..., list[Envelope]]:
        @functools.cache
        def whole() -> Envelope:
            envelope = result.envelope_of(value)
            return envelope if is_traced(envelope.max) else jax.device_get(envelope)

        def fields(column: int, high: Any = (), low: Any = ()) -> list[Envelope]:
            parts = (a[(..., *side, slice(None), column)] for a, side in zip(whole(), (high, low) * 2, strict=True))
            return list(map(Envelope, *([a[..., i] for i in range(a.shape[-1])] for a in parts)))

        return fields

    moves, forces = table(lambda state: state.node_displacements), table(lambda state: state.node_reactions)
    ends, extremes = table(end_values), table(lambda state: state.extremes)

    all_stresses = table(stress_table)

    def stresses(i: int, place: int) -> dict[str, Envelope]:
        highest, lowest, *sizes = all_stresses(i, [place], [place])
        return dict(zip(KEYS, (highest._replace(min=lowest.min, min_index=lowest.min_index), *sizes), strict=True))

    def member(i: int) -> MemberEnvelopes:
        rows = ends(i, [0], [0]), ends(i, [1], [1]), extremes(i, [0], [1])
        readers = (reader(state.frame, i, functools.partial(stresses, i, place)) for place in range(3))
        return MemberEnvelopes(
            *(kinds.values(*row).with_stresses(read) for row, read in zip(rows, readers, strict=True))
        )

    supported = {names.nodes[i]: i for i in layout.supports}
    return {
        "displacements": ByName("node", indices(names.nodes), lambda i: kinds.displacement(*moves(i))),
        "reactions": ByName("supported node", supported, lambda i: kinds.reaction(*forces(i))),
        "members": ByName("member", indices(names.members), member),
    }

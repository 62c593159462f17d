"""What backs a result in a report: the balance of its forces, and a second analysis with the members split."""

import dataclasses
from collections.abc import Iterator
from typing import Any, get_args

import jax
import numpy as np

from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.analyses.request import Request
from jaxbeam.analyses.static import linear
from jaxbeam.errors import JaxbeamError, ModelWarning, UnstableWarning, silencing
from jaxbeam.model import geometry
from jaxbeam.model.fields import name_of
from jaxbeam.model.model import Model
from jaxbeam.model.route import crossed_members
from jaxbeam.model.splitting import split
from jaxbeam.report.balance import Balance, TheoryName, balance
from jaxbeam.report.tables import Part, Table, table
from jaxbeam.results.collapse import Collapse
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.influence import Influence
from jaxbeam.results.modes import Modal
from jaxbeam.results.moving_load import MovingLoad
from jaxbeam.results.response_spectrum import ResponseSpectrum
from jaxbeam.results.state import State

# Not the middle, where a symmetric frame would hide an error, or a hinge is likely.
_SPLIT_AT = 0.43
_COMPONENTS = ("fx", "fy", "fz", "mx", "my", "mz")


def check_parts(analysis: Request, result: Any) -> list[Part]:
    """The first is a sentence that sums them up."""
    error, changes = _error_estimate(analysis, result)
    estimate = (
        "there is no estimate of the error"
        if error is None
        else f"results change by {error:.1e} with the members split"
    )
    if isinstance(getattr(result, "batch", result), Harmonic | ResponseSpectrum | TimeHistory):
        return [f"Check: {estimate}.", *changes]
    residual, balances = _equilibrium(analysis, result)
    return [f"Checks: the loads balance to {residual:.1e}, and {estimate}.", *balances, *changes]


def _equilibrium(analysis: Request, result: Any) -> tuple[float, list[Part]]:
    parts: list[Part] = []
    worst = 0.0
    for name, single in _by_combination(result).items():
        model = analysis.model_under(name) if name else analysis.model
        for label, totals in _balances(analysis, model, single):
            parts.append(_balance_table(", ".join(filter(None, (label, name))), totals, model.dimension))
            worst = max(worst, totals.residual)
    is_second = analysis.name == "second_order" or bool(analysis.options.get("second_order"))
    second_order = (
        ' In second-order theory they are taken on the deflected shape. The row "left out" has those that the theory '
        "drops: of the shear forces, as the members stretch."
    ) + " In space, terms of the second degree in the rotations remain." * (analysis.model.dimension == 3)
    return worst, [
        f"Equilibrium residual: {worst:.1e}. The loads are integrated afresh, and added to the reactions and the push "
        "of any foundation. The residual is what is left, over the size of what was added. Moments are about the first "
        f"node.{second_order * is_second}",
        *parts,
    ]


def _by_combination(result: Any) -> dict[str, Any]:
    return dict(result.combinations) if isinstance(result, Combinations) else {"": result}


def _balances(analysis: Request, model: Model, result: Any) -> Iterator[tuple[str, Balance]]:
    theory: Any = analysis.name
    if isinstance(result, State):
        if theory not in get_args(TheoryName):  # a user's own function
            theory = min(get_args(TheoryName), key=lambda name: balance(result, name).residual)
        yield "Balance", balance(result, theory)
    elif isinstance(result, Collapse):
        order: TheoryName = "second_order" if analysis.options.get("second_order") else "linear"
        order = "large_displacement" if analysis.options.get("large_displacement") else order
        yield "Balance at collapse", balance(result.state, order, float(result.factor))
    elif isinstance(result, Path):
        yield "Balance at the end", balance(result.final, "large_displacement", float(result.final.factor))
    elif isinstance(result, Equilibria):
        for number, state in enumerate(result.states, 1):
            yield f"Balance of equilibrium {number}", balance(state, "large_displacement")
    elif model.loads or not analysis.options.get("free"):
        yield "Balance of the linear state at load factor 1", balance(linear(model), "linear")


def _balance_table(heading: str, totals: Balance, dimension: int) -> Table:
    shown = (0, 1, 5) if dimension == 2 else range(6)
    sums = dict(zip(("loads", "reactions", "foundations", "left out"), totals, strict=False))
    sums = {name: values for i, (name, values) in enumerate(sums.items()) if i < 2 or np.any(values)}
    sums["sum"] = np.sum(list(sums.values()), axis=0)
    rows = [((name,), {_COMPONENTS[i]: values[i] for i in shown}) for name, values in sums.items()]
    return table(heading, [""], rows, {})


def _error_estimate(analysis: Request, result: Any) -> tuple[float | None, list[Part]]:
    try:
        with silencing(UnstableWarning, ModelWarning):
            again = _by_combination(_split(analysis).solve())
    except JaxbeamError as error:
        return None, [f"There is no error estimate, as the analysis failed with every member split in two: {error}"]
    differences = {
        ", ".join(filter(None, (key, name))): difference
        for name, single in _by_combination(result).items()
        for key, difference in _differences(single, again[name])
    }
    lines = [["", "relative difference"], *([key, f"{value:.1e}"] for key, value in differences.items())]
    worst = max(differences.values(), default=0.0)
    return worst, [
        f"Error estimate: {worst:.1e}. The analysis was run again with every member "
        "split in two, and this is the greatest relative change. It covers truncation and rounding, and says nothing "
        "of how well the model or the theory fits the structure.",
        Table("Changes with the members split", 1, lines),
    ]


def _split(analysis: Request) -> Request:
    model, parts = split(analysis.model, _SPLIT_AT)
    options = dict(analysis.options)

    def halved(path: Any) -> list[str]:
        chain = crossed_members(analysis.model, path)
        return [part for name, backwards in chain for part in parts[name].names[:: -1 if backwards else 1]]

    if moving := options.get("moving"):
        options["moving"] = {**moving, "path": halved(moving.get("path"))}
    if analysis.name in ("influence", "moving_load"):
        options["path"] = halved(options.get("path"))
        if "member" in (of := options.get("of", {})):
            options["of"] = of | dict(zip(("member", "at"), parts[name_of(of["member"])].locate(of["at"]), strict=True))
    return dataclasses.replace(analysis, model=model, options=options)


def _differences(result: Any, again: Any) -> Iterator[tuple[str, float]]:
    if isinstance(result, State):
        yield from zip(("displacements", "reactions"), _between_states(result, again), strict=True)
    elif isinstance(result, Harmonic | TimeHistory):
        nodes = list(result.states.displacements)
        for kind, names in (("displacement", nodes), ("reaction", list(result.states.reactions))):
            axes = result.frame.layout.dimension
            values = (
                np.array([getattr(one.states, kind)(name)[:axes] for name in names], complex) for one in (result, again)
            )
            yield f"{kind}s along the axes", _relative(*([np.real(part), np.imag(part)] for part in values))
    elif isinstance(result, Modal):
        eigenvalues = ([next(iter(row.values())) for row in single.table()[1]] for single in (result, again))
        yield result.table()[0].lower(), _relative(*eigenvalues)
    elif isinstance(result, Path):
        critical = [[float(point.factor) for point in path.critical_points] for path in (result, again)]
        yield "critical load factors", _relative(*critical)
        yield "final load factor", _relative(result.final.factor, again.final.factor)
        yield "final displacements", _between_states(result.final, again.final)[0]
    elif isinstance(result, Equilibria):
        others = list(again.states)
        for number, state in enumerate(result.states, 1):
            nearest = min((_between_states(state, single)[1] for single in others), default=1.0)
            yield f"reactions of equilibrium {number}", nearest
    elif isinstance(result, Influence):
        yield "extremes of the line", _relative(*([single.max.value, single.min.value] for single in (result, again)))
    elif isinstance(result, MovingLoad):
        yield "envelope of the reactions", _relative(result.node_reactions, again.node_reactions)
    else:
        yield "load factor", _relative(result.factor, again.factor)


def _between_states(state: State, again: State) -> tuple[float, float]:
    """The differences in displacements and in reactions. The longest member weighs rotations and couples."""
    count, length = len(state.frame.layout.nodes), float(np.max(geometry.lengths(jax.device_get(state.frame))))
    lever = np.c_[[1, 1, length] if state.frame.layout.dimension == 2 else [1, 1, 1, *[length] * 3, length**2]]
    # The new nodes may be the only ones that move.
    moved = lever * np.asarray(again.node_displacements)
    return (
        _relative(lever * np.asarray(state.node_displacements), moved[:, :count], size=abs(moved).max()),
        _relative(np.asarray(state.node_reactions) / lever, np.asarray(again.node_reactions)[:, :count] / lever),
    )


def _relative(one: Any, other: Any, *, size: float = 0.0) -> float:
    """One, if they cannot be compared."""
    one, other = np.asarray(one, float), np.asarray(other, float)
    if np.array_equal(one, other):
        return 0.0
    if one.shape != other.shape or not np.isfinite([one, other]).all():
        return 1.0
    return float(abs(one - other).max() / max(abs(one).max(), abs(other).max(), size))

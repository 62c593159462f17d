"""Models and results as pandas tables."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from jaxbeam.analyses.collapse.pushover.result import Pushover
from jaxbeam.analyses.combinations import Combinations
from jaxbeam.analyses.equilibria import Equilibria
from jaxbeam.analyses.path import Path
from jaxbeam.analyses.stability import Stability
from jaxbeam.errors import ModelError, unknown
from jaxbeam.model.model import Model
from jaxbeam.report.model_tables import flattened, model_entries
from jaxbeam.results.collapse import Collapse
from jaxbeam.results.harmonic import Harmonic
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.influence import Influence
from jaxbeam.results.modes import Modal, Vibration
from jaxbeam.results.moving_load import MovingLoad
from jaxbeam.results.response_spectrum import ResponseSpectrum
from jaxbeam.results.shakedown import Shakedown
from jaxbeam.results.state import Shape, State
from jaxbeam.studies.optimize.optimum import Optimum

Tables = dict[str, Callable[[], pd.DataFrame]]


def to_dataframe(item: Any, table: str | None) -> pd.DataFrame:
    tables = tables_of(item)
    if table is not None and (not isinstance(table, str) or table not in tables):
        raise ModelError(unknown("table", table, tables))
    return tables[table or next(iter(tables))]()


def _named(rows: Mapping[Any, Mapping[str, Any]], index: str) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=index))


def _dotted(places: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    return {f"{place}.{key}": value for place, values in places.items() for key, value in values.items()}


def _stacked(items: Callable[[], Mapping[Any, Any]], index: str, names: Iterable[str]) -> Tables:
    """The same table of several results, with their names as the first level of its index."""

    def stacked(name: str) -> pd.DataFrame:
        parts = {key: tables_of(item)[name]() for key, item in items().items()}
        return pd.concat(parts, names=[index]) if parts else pd.DataFrame()

    return {name: functools.partial(stacked, name) for name in names}


def _envelope(whole: dict[str, Any]) -> pd.DataFrame:
    whole["members"] = {name: places["along"] for name, places in whole["members"].items()}
    rows = {
        (table, name, key): row for table in whole for name in whole[table] for key, row in whole[table][name].items()
    }
    index = pd.MultiIndex.from_tuples(list(rows), names=["table", "name", "value"])
    return pd.DataFrame(list(rows.values()), index).sort_index(level="table", sort_remaining=False)


def _spots(spots: Iterable[Any], index: str) -> pd.DataFrame:
    rows = [
        {field.name: getattr(spot, field.name) for field in dataclasses.fields(spot) if field.repr} for spot in spots
    ]
    return pd.DataFrame(rows).rename_axis(index)


@functools.singledispatch
def tables_of(model: Model) -> Tables:
    def table(name: str, rows: Mapping[str, Any]) -> pd.DataFrame:
        flat = {key: row if name == "combinations" else flattened(row) for key, row in rows.items()}
        return _named(flat, {"properties": "section", "supports": "node", "masses": "node"}.get(name, name[:-1]))

    return {name: functools.partial(table, name, rows) for name, rows in model_entries(model).items()}


@tables_of.register
def _(shape: Shape) -> Tables:
    def at_nodes(values: Any, kind: Any, rows: Iterable[int]) -> pd.DataFrame:
        index = pd.Index([shape.frame.names.nodes[row] for row in rows], name="node")
        return pd.DataFrame(np.asarray(values).T[list(rows)], index, pd.Index(kind._fields))

    def members() -> pd.DataFrame:
        return _named({name: _dotted(places) for name, places in shape.to_dict()["members"].items()}, "member")

    layout, kinds = shape.frame.layout, shape.kinds
    tables: Tables = {"displacements": lambda: at_nodes(shape.node_displacements, kinds.displacement, layout.nodes)}
    if isinstance(shape, State):
        tables["reactions"] = lambda: at_nodes(shape.node_reactions, kinds.reaction, layout.supports)
    return tables | {"members": members}


@tables_of.register
def _(result: Combinations) -> Tables:
    def envelope() -> pd.DataFrame:
        whole = result.envelope_dict()
        if not isinstance(result.batch, State):
            return _named(whole, "value")
        return _envelope(whole)

    names = tables_of(result[result.names[0]])
    return _stacked(lambda: result.combinations, "combination", names) | {"envelope": envelope}


@tables_of.register
def _(result: Modal) -> Tables:
    shapes = _stacked(lambda: dict(enumerate(result.modes, 1)), "mode", ("displacements", "members"))
    tables = {"modes": lambda: _named(dict(enumerate(result.table()[1], 1)), "mode")} | shapes
    if isinstance(result, Vibration):
        numbers = pd.RangeIndex(1, len(result.omega) + 1, name="mode")
        tables["effective_mass"] = lambda: pd.DataFrame(jax.device_get(dict(result.effective_mass)), numbers)
    return tables


def _at_nodes(states: Any, index: pd.Index | None = None) -> pd.DataFrame:
    """A row for each state."""
    tables = (
        {node: values._asdict() for node, values in table.items()} for table in (states.displacements, states.reactions)
    )
    return pd.DataFrame({key: np.asarray(column) for table in tables for key, column in _dotted(table).items()}, index)


def _by_value(states: Any, values: Any, index: str) -> Tables:
    names = "displacements", "reactions", "members"
    return _stacked(lambda: dict(zip(np.asarray(values).tolist(), states, strict=True)), index, names)


@tables_of.register
def _(result: Harmonic) -> Tables:
    omega = pd.Index(np.asarray(result.omega), name="omega")
    parts = {part: functools.partial(_at_nodes, getattr(result, part), omega) for part in ("amplitudes", "phases")}
    return parts | _by_value(result.amplitudes, result.omega, "omega")


@tables_of.register
def _(result: ResponseSpectrum) -> Tables:
    return tables_of.dispatch(Shape)(result) | {
        "modes": lambda: _named(dict(enumerate(result.mode_table(), 1)), "mode")
    }


@tables_of.register
def _(result: TimeHistory) -> Tables:
    tables: Tables = {"states": lambda: _at_nodes(result.states, pd.Index(np.asarray(result.times), name="time"))}
    return (
        tables
        | {"envelope": lambda: _envelope(result.envelope_dict())}
        | _by_value(result.states, result.times, "time")
    )


@tables_of.register
def _of_states(result: Path | Equilibria) -> Tables:
    def states() -> pd.DataFrame:
        rows = [
            {"factor": float(s.factor), "stable": None if s.stable is None else bool(s.stable)} for s in result.states
        ]
        return pd.DataFrame(rows).join(_at_nodes(result.states)).rename_axis("state")

    def critical_points(path: Path) -> pd.DataFrame:
        points = zip(path.critical_points, path.critical_points.row.tolist(), strict=True)
        rows = [(point.kind, float(point.factor), int(point.multiplicity), row) for point, row in points]
        return pd.DataFrame(rows, columns=pd.Index(["kind", "factor", "multiplicity", "state"]))

    tables: Tables = {"states": states}
    tables |= _stacked(lambda: dict(enumerate(result.states)), "state", ("displacements", "reactions", "members"))
    return tables | (
        {"critical_points": lambda: critical_points(result)} if isinstance(result, Path | Pushover) else {}
    )


@tables_of.register
def _(result: Collapse) -> Tables:
    def members() -> pd.DataFrame:
        rows = result.state.dict_without_stresses()["members"]
        return _named({name: _dotted(places) for name, places in rows.items()}, "member")

    hinges = {"events": lambda: _spots(result.events, "event"), "mechanism": lambda: _spots(result.mechanism, "hinge")}
    tables = hinges | tables_of(result.state) | {"members": members}
    if not isinstance(result, Pushover):
        return tables
    curve = _of_states(cast(Path, result))
    return (
        tables
        | {"hinges": lambda: _spots(result.hinges, "hinge")}
        | {key: curve[key] for key in ("states", "critical_points")}
    )


@tables_of.register
def _(result: Stability) -> Tables:
    row = {"kind": result.kind} | {key: float(getattr(result, key)) for key in ("factor", "omega", "searched")}
    return {"summary": lambda: pd.DataFrame([row])} | (tables_of(result.mode) if result.kind != "stable" else {})


@tables_of.register
def _(result: Shakedown) -> Tables:
    return {
        "sections": lambda: _spots(result.sections, "section"),
        "residual": lambda: _named(result.to_dict()["residual"], "member"),
    }


@tables_of.register
def _(result: Influence) -> Tables:
    data = result.to_dict()
    extremes = {side: data[side] for side in ("max", "min")}
    extremes |= {f"train.{side}": row for side, row in (data["train"] or {}).items()}
    return {"line": lambda: pd.DataFrame(data["line"]), "extremes": lambda: _named(extremes, "extreme")}


@tables_of.register
def _(result: MovingLoad) -> Tables:
    data = result.to_dict()
    return {
        "envelope": lambda: pd.DataFrame({"position": data["positions"]} | _dotted({key: data[key] for key in "MV"})),
        "reactions": lambda: _named({node: _dotted(sides) for node, sides in data["reactions"].items()}, "node"),
    }


@tables_of.register
def _(best: Optimum) -> Tables:
    def row(iterate: Any) -> dict[str, float]:
        variables = {
            f"x{jax.tree_util.keystr(path)}{list(index) if index else ''}": float(np.asarray(leaf)[index])
            for path, leaf in jax.tree.leaves_with_path(iterate.x)
            for index in np.ndindex(np.shape(leaf))
        }
        return {"value": iterate.value, "violation": iterate.violation} | variables

    return {"history": lambda: _named(dict(enumerate(map(row, best.history))), "iteration")}

"""`time_history`."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxbeam.analyses.damping import checked_damping
from jaxbeam.analyses.driver import Capacity, Failure, Validated, validate
from jaxbeam.analyses.dynamics import options
from jaxbeam.analyses.dynamics.initial import initial_shapes
from jaxbeam.analyses.dynamics.sampling import sampled
from jaxbeam.analyses.registry import registered
from jaxbeam.assembly.direct.resolution import FEW_MEMBERS
from jaxbeam.assembly.follower_loads import may_follow
from jaxbeam.assembly.ritz.axles import Train
from jaxbeam.assembly.ritz.forced import Columns, Damping
from jaxbeam.assembly.ritz.system import Grouping, Resolution
from jaxbeam.errors import ModelError, unknown
from jaxbeam.limits import memory, require_counts, require_flag, require_memory, require_number
from jaxbeam.model.checks import require_mass
from jaxbeam.model.fields import name_of
from jaxbeam.model.loads import actions
from jaxbeam.model.model import Model
from jaxbeam.model.packing import indices
from jaxbeam.model.route import checked_direction, crossed_members
from jaxbeam.numerics.arrays import Number, as_floats, is_traced, namespace
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.influence import checked_axles
from jaxbeam.results.state import Shape
from jaxbeam.results.status import Status
from jaxbeam.solvers.dynamics.excitation import Excitation
from jaxbeam.solvers.dynamics.linear_history import HistorySettings, modal_history
from jaxbeam.solvers.dynamics.modal_basis import BasisSize
from jaxbeam.solvers.dynamics.rod_history import RodSettings, record_width, rod_history

_TERMS, _FEWER_TERMS = 12, 8
_STEPS = (4096, 32768, 262144)
_RECORD = 2**25  # numbers of a first attempt at large displacements
_MOVING = ("axles", "speed", "path", "direction")
_MOST_LEGS = 200
_CONSTANT, _FOLLOWING, _STEADY = range(3)  # the kinds of load that have no function


@registered
def time_history(
    model: Model,
    *,
    times: Any = None,
    functions: Mapping[str, Any] | None = None,
    ground: Mapping[str, Any] | None = None,
    moving: Mapping[str, Any] | None = None,
    damping: Mapping[str, Number] | None = None,
    initial: Any = None,
    large_displacement: bool = False,
    rotary_inertia: bool = False,
    tolerance: float = 1e-4,
    max_intervals: int | None = None,
    max_modes: int | None = None,
    max_steps: int | None = None,
) -> TimeHistory:
    """The motion of a plane or space frame under loads that vary in time, a moving ground, or crossing axles.

    It starts at rest under the constant loads and the settlements. Other loads with no function come on at time 0.
    The solver picks the modes and the steps.

    Args:
        model: It needs mass.
        times: At which to report, in ascending order. The envelope runs from 0 to the last.
        functions: By load case, rows of a time and a factor, which are interpolated linearly and hold their first and
            last values; or a function of time.
        ground: Likewise its acceleration, by translation. Displacements are relative to it.
        moving: A train, by the keys "axles" and "speed", and "path" and "direction" as in `moving_load`. Its first axle
            is at the start of the path at time 0.
        damping: Rayleigh's coefficients, by the keys "stiffness" and "mass"; or the "ratio" of every mode.
        initial: A state to start from, or `{"state": ..., "velocities": ...}`. Each is a state or a mode of the same
            nodes and members, or values by node such as `{"B": {"uy": 0.1}}`, which the rest follows as in statics.
        large_displacement: Take the members as geometrically exact rods. A frame that has no constant loads may then
            be a mechanism. It takes no `moving`, and no damping ratio.
        rotary_inertia: As in `vibration`.
        tolerance: The error aimed at, over the peak of the displacements.
        max_intervals: The number of equal pieces a member.
        max_modes: The size of a large frame's modal basis.
        max_steps: The capacity for steps at large displacements; or the samples of moving loads and of a function that
            is traced. A call outside `jit` and `vmap` finds all three.

    Raises:
        ModelError: The model or an option is invalid, or the model has no mass.
        AnalysisError: The constant loads are above the buckling load, or the motion overflows or cannot be followed.
    """
    for name, flag in {"large_displacement": large_displacement, "rotary_inertia": rotary_inertia}.items():
        require_flag(name, flag)
    require_counts(max_intervals=max_intervals, max_modes=max_modes, max_steps=max_steps)
    if isinstance(tolerance, bool) or not isinstance(tolerance, float) or not 1e-9 <= tolerance <= 1e-2:
        raise ModelError(f"tolerance must be a plain number from 1e-9 to 0.01, not {tolerance!r}.")
    problem = validate(model, "time_history", free=large_displacement, deflected=large_displacement)
    require_mass(problem.frame)
    if times is None:
        raise ModelError("time_history needs times, a list of those at which to report.")
    options.require_ascending("times", times := options.number_list("times", times))
    loading, coefficients = _loading(model, functions, ground, large_displacement), checked_damping(damping)
    if large_displacement and moving is not None:
        raise ModelError("a history with large_displacement cannot honour moving axles.")
    if large_displacement and coefficients.ratio is not None:
        raise ModelError('a history with large_displacement has no modes, so no ratio. Give "stiffness" and "mass".')
    train = None if moving is None else _train(model, moving)
    shapes = initial_shapes(model, initial, is_large=large_displacement)
    history = _History(problem, times, loading, coefficients, shapes, tolerance)
    if large_displacement:
        return _by_rods(model, history, rotary_inertia, max_intervals, max_steps)
    return _by_modes(model, history, train, rotary_inertia, max_intervals, max_modes, max_steps)


class _Loading(NamedTuple):
    columns: Columns
    steady: int  # cases
    varying: dict[str, Any]  # tables and functions, by their names in an error


class _History(NamedTuple):
    problem: Validated
    times: Any
    loading: _Loading
    damping: Damping
    initial: tuple[Shape | None, Shape | None]
    tolerance: float

    @property
    def rings(self) -> bool:
        """Whether a sudden start is known to excite high modes, which no damping by the stiffness quiets."""
        known = (table.y for table in self.loading.varying.values() if not (callable(table) or is_traced(table.y)))
        is_sudden = self.loading.steady > 1 or any(abs(y[0]) > 0.1 * abs(y).max() for y in known)
        return (is_sudden or any(shape is not None for shape in self.initial)) and self.damping.stiffness is None

    def excited(self, samples: int) -> tuple[Any, Any, Excitation]:
        """The status, the times, and the loads as tables."""
        status, tables = self.problem.status, []
        for name, given in self.loading.varying.items():
            table, follows = given, True
            if callable(given):
                table, follows = sampled(name, given, self.times[-1], self.tolerance, samples)
            status = namespace(status, follows).where((status != Status.OK) | follows, status, int(Status.BUFFER_FULL))
            tables.append(table)
        return status, self.times, Excitation(np.ones(self.loading.steady), tuple(tables))


def _loading(model: Model, functions: Any, ground: Any, is_large: bool) -> _Loading:
    """The cases are the constant loads; the steady ones that follow, and that do not; and those with a function."""
    if not isinstance(functions, Mapping | None):
        raise ModelError('functions must be a dictionary by load case, such as {"wind": [[0, 0], [1, 1]]}.')
    functions = {name_of(case): given for case, given in (functions or {}).items()}
    shaken = options.by_axis(ground, model, "[[0, 0], [1, 1]]")
    for case in (case for case in functions if case not in model.cases):
        raise ModelError(f"functions: {unknown('load case', case, model.cases)}")
    for where, action in actions(model.loads, model.supports).items():
        if action.case in functions and getattr(action, "constant", True):
            kind = "is constant" if hasattr(action, "constant") else "stays as it is (shake all supports by ground)"
            raise ModelError(f'{where} {kind}, but its case "{action.case}" has a function.')
        if action.case in functions and may_follow(action) and not is_large:
            raise ModelError(
                f"{where}: a linear history cannot honour a follower load that varies. Use large_displacement."
            )

    def kind_of(load: Any) -> int | str:
        if load.constant or load.case in functions:
            return _CONSTANT if load.constant else load.case
        return _FOLLOWING if may_follow(load) else _STEADY

    kinds = list(map(kind_of, model.loads))
    steady = sorted({_CONSTANT, *(kind for kind in kinds if isinstance(kind, int))})
    cases = {kind: number for number, kind in enumerate([*steady, *functions])}
    is_held = _CONSTANT in kinds or any(support.settle for support in model.supports.values())
    prestressing = 2 if _FOLLOWING in kinds else int(is_held)
    follows = _FOLLOWING in kinds or any(load.constant and may_follow(load) for load in model.loads)
    grouping = Grouping(tuple(cases[kind] for kind in kinds), 0, len(cases))
    given = {f'functions: "{case}"': (rows, "factor") for case, rows in functions.items()}
    given |= {f"ground: u{'xyz'[axis]}": (rows, "acceleration") for axis, rows in shaken.items()}
    varying = {
        name: rows if callable(rows) else options.checked_table(name, rows, "time", word)
        for name, (rows, word) in given.items()
    }
    return _Loading(Columns(grouping, prestressing, follows, tuple(shaken)), len(steady), varying)


def _train(model: Model, moving: Any) -> Train:
    for key in set(moving) - set(_MOVING) if isinstance(moving, Mapping) else ():
        raise ModelError(f"moving: {unknown('key', key, _MOVING)}")
    if not isinstance(moving, Mapping) or not {"axles", "speed"} <= set(moving):
        raise ModelError('moving must be a dictionary with the keys "axles" and "speed".')
    chain, numbers = crossed_members(model, moving.get("path")), indices(model.members)
    if len(chain) > _MOST_LEGS:
        raise ModelError(f"moving: the path has {len(chain):,} members, and the limit is {_MOST_LEGS}.")
    for name in (name for name, _ in chain if model.dimension == 3 and _is_eccentric(model.members[name].section)):
        raise ModelError(
            f'member "{name}": time_history cannot honour axles on a section whose shear centre is off its centroid.'
        )
    direction = as_floats([*checked_direction(model, moving.get("direction")), 0.0][:3])
    speed = as_floats(require_number("moving: speed", moving["speed"], positive=True))
    return Train(checked_axles(moving["axles"]), speed, direction, tuple((numbers[name], way) for name, way in chain))


def _is_eccentric(section: Any) -> bool:
    return any(not is_traced(part) and part != 0 for part in section.shear_centre or ())


def _by_modes(
    model: Model, history: _History, train: Train | None, rotary_inertia: bool, *asked: int | None
) -> TimeHistory:
    frame, (intervals, modes, steps), excited = history.problem.frame, asked, functools.cache(history.excited)
    samples, numbers = [steps] if steps else _STEPS, (train, history.damping, history.initial)
    arbitrary = options.arbitrary_starts(frame, excited(samples[0]), numbers)
    ladder = options.resolutions(model, intervals, _TERMS, _FEWER_TERMS, rotary_inertia)
    if arbitrary and len(ladder) > 1 and history.rings:
        del ladder[next(iter(ladder))]  # as a transformed call has only one attempt
    sizes = options.basis_sizes(model, modes, 64 * arbitrary)
    # Under a sudden load the forces converge too slowly to wait for. A plain call refines once for them.
    refines = len(model.members) <= FEW_MEMBERS and len(ladder) > 1 and len(sizes) > 1 and not arbitrary

    def attempt(capacity: Capacity) -> tuple[TimeHistory, Any]:
        settings = HistorySettings(
            columns=history.loading.columns,
            resolution=ladder[capacity.intervals],
            modes=BasisSize(capacity.modes, arbitrary),
            samples=capacity.steps if train else 0,
            tolerance=history.tolerance,
            checks_forces=refines and (capacity.intervals, capacity.modes) == (next(iter(ladder)), sizes[0]),
        )
        return modal_history(frame, *excited(capacity.steps), *numbers, settings=settings)

    def explain(failure: Failure) -> Any:
        message = f"the loads need more than {failure.capacity.steps:,} samples. Raise max_steps."
        return failure.status == Status.BUFFER_FULL and message

    return history.problem.solve(attempt, options.explained(ladder, explain), list(ladder), samples, sizes)


def _by_rods(
    model: Model, history: _History, rotary_inertia: bool, intervals: int | None, steps: int | None
) -> TimeHistory:
    frame, count, excited = history.problem.frame, len(model.members), functools.cache(history.excited)
    rungs = [(terms, 1) for terms, least in ((4, 100), (6, 8)) if count > least] + [(10, 2**i) for i in range(4)]
    ladder = {t * n: Resolution(t, n, rotary_inertia) for t, n in ([(10, intervals)] if intervals else rungs)}
    width = record_width(frame.layout, next(iter(ladder.values())))
    knots = sum(len(given.x) for given in history.loading.varying.values() if not callable(given))
    first = steps or min(_STEPS[0], max(256, _RECORD // width)) + 2 ** int(2 * knots).bit_length() * (knots > 256)
    require_memory(24 * first * width, f"the {first:,} steps of this history need about")
    larger = [] if steps else [first * 8**i for i in (1, 2, 3)]
    capacities = [first, *(size for size in larger if size < 2**19 and 24 * size * width < memory())]

    def attempt(capacity: Capacity) -> tuple[TimeHistory, Any]:
        settings = RodSettings(history.loading.columns, ladder[capacity.intervals], capacity.steps, history.tolerance)
        return rod_history(frame, *excited(capacity.steps), history.damping, history.initial, settings=settings)

    def explain(failure: Failure) -> Any:
        reached = f"time {float(failure.details.reached):.6g}"
        if failure.status == Status.BUFFER_FULL:
            return (
                f"{failure.capacity.steps:,} steps reach only {reached}. Raise max_steps or tolerance, or add damping."
            )
        return failure.status == Status.NO_CONVERGENCE and (
            f"the motion cannot be followed beyond {reached}. A part that has no mass may snap there, or be a "
            "mechanism: give it a density."
        )

    return history.problem.solve(attempt, options.explained(ladder, explain), list(ladder), capacities)

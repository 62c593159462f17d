"""A time history at large displacements."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.equations_of_motion import EquationsOfMotion
from jaxbeam.assembly.moving_parts import moving_parts
from jaxbeam.assembly.ritz.forced import Columns, Damping
from jaxbeam.assembly.ritz.system import Resolution
from jaxbeam.elements.prismatic.pieces import piece_counts
from jaxbeam.model.frame import Frame, Layout, has_mass, members_at_once
from jaxbeam.numerics.implicit import known_value, without_tangents
from jaxbeam.results.history import TimeHistory
from jaxbeam.results.state import Shape
from jaxbeam.results.status import Status, first_failure, has_numbers
from jaxbeam.runtime.compiling import compiled_in_chunks
from jaxbeam.solvers.dynamics.excitation import Excitation, are_valid_times
from jaxbeam.solvers.dynamics.rod_motion import RodMotion
from jaxbeam.solvers.dynamics.rod_start import starting_point
from jaxbeam.solvers.dynamics.time_stepping import RAMP, Problem, march, replayed

_TAIL = 4.0  # the displacement of a member's last terms, over the tolerance. Those beyond have far less.


class RodSettings(NamedTuple):
    columns: Columns
    resolution: Resolution
    capacity: int
    tolerance: float


class Checks(NamedTuple):
    reached: Float[Array, ""]
    tails: Float[Array, " member"]


def record_width(layout: Layout, resolution: Resolution) -> int:
    """About the numbers that a step leaves."""
    pieces = piece_counts(layout, np.full(len(layout.members), resolution.intervals)).max()
    return 4 * int(
        len(dof_map(layout).free) + len(layout.members) * 2 * (layout.dimension - 1) * (pieces * resolution.terms + 2)
    )


@compiled_in_chunks(members_at_once(16))
def rod_history(
    frame: Frame,
    status: Int[Array, ""],
    times: Float[Array, " time"],
    excitation: Excitation,
    damping: Damping,
    initial: tuple[Shape | None, Shape | None],
    *,
    settings: RodSettings,
) -> tuple[TimeHistory, Checks]:
    parts = moving_parts(frame, settings.resolution, settings.columns)
    equations = EquationsOfMotion(parts, damping, settings.columns.ground)
    is_valid = damping.is_valid & excitation.is_valid & are_valid_times(times) & has_mass(frame)
    given = ((~has_numbers(shape.status), shape.status) for shape in initial if shape is not None)
    status = first_failure(status, *given, (~is_valid, Status.INVALID_MODEL))
    end = lax.stop_gradient(jnp.where(times[-1] > 0, times[-1], 1e-30))
    # The ramp is centred on time 0, so that the loads are not late. Velocities would then be early.
    span = end * jnp.array([0, RAMP, 1] if initial[1] is not None else [-RAMP / 2, RAMP / 2, 1])
    constant = jnp.eye(settings.columns.grouping.cases + len(settings.columns.ground))[0]
    start, states, forces, held = starting_point(frame, equations, *initial, constant, 1 / end)
    problem = Problem(equations, excitation, start, states, held, span)
    record, status, reached, greatest = without_tangents(
        lambda: march(problem, forces, status, settings.capacity, settings.tolerance)
    )

    part = equations.members
    tails = part.rod.series(greatest[equations.places[0][len(part.outer) :][: part.inner]])[0][:, :, -2:].max((0, 1, 2))
    status = first_failure(status, (~(tails.max() <= _TAIL * settings.tolerance), Status.UNRESOLVED))
    record = record._replace(values=known_value(replayed, record.values, (problem, record)))
    motion = RodMotion(frame, problem, record)
    reported = motion.with_values(times) if 4 * len(times) <= settings.capacity else motion.at(times)
    result = TimeHistory(status, frame, times, times[-1], motion, reported, tails.max() / _TAIL, None)
    return result, Checks(reached, tails)

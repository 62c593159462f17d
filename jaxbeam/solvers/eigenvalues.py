"""What the symmetric eigen-solvers share: which of their values are real, their status, and their result."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.balance import require_accuracy, require_reliable_pivots
from jaxbeam.model.frame import Frame, member_masses
from jaxbeam.results.modes import Buckling, Modal, Vibration, shared_by_repeats
from jaxbeam.results.state import Shape
from jaxbeam.results.status import Status, nan_if_failed

# An eigenvalue this many times the problem's own scale is rounding, and stands for infinity.
INFINITE = 1e10
# Members that are stiff along their axis part equal eigenvalues by about this much.
_REPEATED = 1e-8

ByMode = Float[Array, " mode"]


def eigenvalues_of(inverses: Float[Array, " vector"], count: int, rough: Array | float) -> ByMode:
    """The first so many from their inverses, and infinity where there are no more. `rough` is a scale for those."""
    chosen = jnp.pad(inverses[:count], (0, max(0, count - len(inverses))))
    return jnp.where(chosen > jnp.maximum(abs(inverses).max() * 1e-3, rough) / INFINITE, 1 / chosen, jnp.inf)


def repeats_of(values: ByMode) -> Bool[Array, "mode mode"]:
    return (abs(values[:, None] - values) <= _REPEATED * values) | np.eye(len(values), dtype=bool)


def modal_status(
    frame: Frame,
    searched: Int[Array, ""],
    values: ByMode,
    is_resolved: Bool[Array, " mode"],
    is_accurate: Bool[Array, " mode"],
    *,
    vibrates: bool,
) -> tuple[Int[Array, " mode"], Int[Array, ""]]:
    """The status of each mode, and of them all."""
    statuses = require_accuracy(jnp.where(is_resolved, Status.OK, Status.UNRESOLVED), is_accurate)
    # Members with mass or with compression have modes without end, so too few means too few terms.
    endless = (
        jnp.any(member_masses(frame) > 0) if vibrates else (values[0] < jnp.inf) & ~frame.members.given("bar").all()
    )
    statuses = jnp.where(values < jnp.inf, statuses, jnp.where(endless, Status.UNRESOLVED, Status.NO_MODES))
    ended = jnp.where(searched == Status.OK, statuses[jnp.argmax(statuses != Status.OK)], searched)
    return statuses, require_reliable_pivots(frame, ended, Status.BUCKLED, Status.NO_MODES, Status.UNRESOLVED)


def modal_result(
    status: Int[Array, ""], shapes: Shape, values: ByMode, repeats: Bool[Array, "mode mode"], *, vibrates: bool
) -> Modal:
    values = nan_if_failed(status) * shared_by_repeats(values, repeats)
    if not vibrates:
        return Buckling(status, shapes, values)
    # A rigid body has the frequency zero, whatever changes.
    return Vibration(status, shapes, jnp.where(values == 0, values, jnp.sqrt(jnp.where(values == 0, 1.0, values))))

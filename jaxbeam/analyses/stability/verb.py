"""`stability`."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.ledger import recorded
from jaxbeam.analyses.options import is_deflected, is_plain, require_count, require_flag, require_number
from jaxbeam.analyses.ritz.followers import conservative_rows, has_followers, is_conservative
from jaxbeam.analyses.ritz.refining import TERMS, allowed_tail, with_intervals
from jaxbeam.analyses.ritz.system import Fineness
from jaxbeam.analyses.screening import has_mass, screen
from jaxbeam.analyses.shooting.outcomes import numerical_failure
from jaxbeam.analyses.stability.methods import on_path, undeformed
from jaxbeam.analyses.stability.result import Stability
from jaxbeam.analyses.stability.scan import STABLE
from jaxbeam.analyses.stability.sensitivity import Posed, critical_factor
from jaxbeam.analyses.status import Status, poison
from jaxbeam.errors import AnalysisError, ModelError, unknown
from jaxbeam.model.model import Model
from jaxbeam.model.packing import Frame
from jaxbeam.numerics.arrays import Number, as_floats, is_traced
from jaxbeam.runtime.batching import one_by_one
from jaxbeam.runtime.compiling import compiled

_DAMPING = ("stiffness", "mass")


@recorded
def stability(
    model: Model,
    *,
    max_factor: Number | None = None,
    about: str = "undeformed",
    damping: Mapping[str, Number] | None = None,
    modes: int | None = None,
    rotary_inertia: bool = False,
    max_intervals: int | None = None,
) -> Stability:
    """The lowest load factor at which a plane or space frame flutters or diverges.

    The theory is Aida and Iwasa's: small motions about the undeformed shape, under the stresses of linear theory, of
    thin-walled members whose loads may follow. Constant loads are held.

    Args:
        model: It needs mass if its loads are not conservative.
        max_factor: Search no further. By default the range is found from the model.
        about: "deflected" takes the motions of a plane model about the state of `large_displacement` at each factor.
        damping: Rayleigh's coefficients, by the keys "stiffness" and "mass".
        modes: How many of the lowest modes are watched for flutter. The default is 6 for one member in a plane and 10
            in space, and grows to 24 with more members.
        rotary_inertia: Count the inertia of bending rotations and of warping. That of twisting always counts.
        max_intervals: Into how many pieces each member is divided. A call outside `jit` and `vmap` finds what it needs.

    Raises:
        ModelError: The model is invalid, is a mechanism, or lacks mass.
        AnalysisError: The constant loads alone make it unstable.
    """
    frame, status = screen(model, "stability")
    require_flag("rotary_inertia", rotary_inertia)
    modes = min(24, (4 if model.dimension == 2 else 8) + 2 * len(model.members)) if modes is None else modes
    require_count("modes", modes)
    limit = math.nan if max_factor is None else require_number("max_factor", max_factor)
    coefficients, follows = _damping(damping), has_followers(frame)
    if not is_traced(frame.numbers) and not has_mass(frame):
        _refuse_followers(frame)

    options: dict[str, Any] = {"watched": int(modes), "rotary_inertia": rotary_inertia, "follows": follows}
    options["deflected"] = deflected = is_deflected(model, about, "stability")
    attempt = functools.partial(_solve, Posed(frame, coefficients if follows else None), limit, status, **options)
    result, tails, intervals = with_intervals(model, max_intervals, attempt, waves=4 * deflected)
    if is_plain(frame, result.status) and (ended := Status(int(result.status))) != Status.OK:
        if ended == Status.BUCKLED:
            raise AnalysisError(
                "the constant loads alone make the structure unstable. Lower them, or let the factor scale them."
            )
        hint = f" It is stable up to about {result.found.factor:.3g}: if that is enough, give a lower max_factor."
        raise AnalysisError(numerical_failure(ended, frame, tails, intervals) + hint * (ended == Status.UNRESOLVED))
    return result.titled(model.title)


def _damping(damping: Mapping[str, Number] | None) -> Float[Array, "2"] | None:
    if not isinstance(damping, Mapping | None):
        raise ModelError(f'damping must be a dictionary with the keys "stiffness" and "mass", not {damping!r}.')
    for key in set(damping or ()) - set(_DAMPING):
        raise ModelError(f"damping: {unknown('key', key, _DAMPING)}")
    values = [require_number(f"damping: {key}", (damping or {}).get(key, 0.0)) for key in _DAMPING]
    return as_floats(values) if any(is_traced(value) or value for value in values) else None


def _refuse_followers(frame: Frame) -> None:
    for loads, rows in zip(frame.loads, conservative_rows(frame), strict=True):
        for row in np.flatnonzero(~rows):
            raise ModelError(
                f"{frame.place(loads.name, int(row))} is a follower load, which may cause flutter, but the "
                "model has no mass. Give a section a density, or a node a mass."
            )


@compiled
def _solve(
    posed: Posed,
    limit: Array,
    status: Int[Array, ""],
    *,
    watched: int,
    rotary_inertia: bool,
    follows: bool,
    deflected: bool,
    intervals: int,
) -> tuple[Stability, Float[Array, " member"]]:
    fineness, members = Fineness(TERMS, intervals, rotary_inertia), len(posed.frame.layout.members)
    method = on_path if deflected else functools.partial(undeformed, follows=follows)
    search = functools.partial(method, fineness=fineness, watched=watched)
    size = (
        members * (TERMS * intervals * (6 if posed.frame.layout.dimension == 3 else 2)) ** 2 * (100 if deflected else 1)
    )
    found, tails, state = one_by_one(search, jax.lax.stop_gradient((posed, limit)), size)
    if deflected:
        posed = state._replace(frame=posed.frame, damping=posed.damping)
    valid = (has_mass(posed.frame) | is_conservative(posed.frame)) & ~(limit < 0)
    valid &= posed.damping is None or jnp.all(posed.damping >= 0)
    ended = jnp.where(
        (found.status == Status.OK) & ~(tails.sum() <= allowed_tail(posed.frame)), Status.UNRESOLVED, found.status
    )
    status = jnp.where(status == Status.OK, jnp.where(valid, ended, Status.INVALID_MODEL), status)
    factor = jnp.where(found.kind == STABLE, jnp.inf, critical_factor(fineness, posed, found))
    return Stability(status, poison(status) * factor, posed, found, fineness, watched), tails

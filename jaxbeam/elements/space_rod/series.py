"""The equations of a geometrically exact rod, and their Taylor series over a segment.

A section has the directors d₁ (its normal), d₂ and d₃ (its principal axes). With the force F, the moment M about the
centroid, and the strains γ and curvatures κ that their components along the directors cause (Simo, 1985):

    u' = (d₁ − a₁) + Σ γᵢ dᵢ      dᵢ' = Σ (κ⁰ + κ)ⱼ dⱼ × dᵢ      F' = −q      M' = F × (a₁ + u') − m

A thin-walled section twists about its shear centre at the rate τ = κ₁. Its fibres then grow longer by ½ ρ² τ², which
is Wagner's effect, and warping adds τ and the bimoment to the unknowns (Simo and Vu-Quoc, 1991):

    T = (GJ + K) τ + B'      τ' = −B/ECw + ½ βω τ²      K = N r² − βy M + βz My + βω B

The unknowns are the directors' changes dᵢ − aᵢ from their undeformed aᵢ, so no digit is lost however small the load is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeam.elements.state_vector import Trapezoid
from jaxbeam.numerics.arrays import Lanes, Mask, cross
from jaxbeam.numerics.dense import contract, total
from jaxbeam.numerics.rotations import Matrix, Triple, axial_vector
from jaxbeam.numerics.taylor import Arithmetic, Pointwise, Power, TaylorHistory, evaluate, taylor_recurrence


class RodState(NamedTuple):
    """The state at a section, in global axes. The forces act on the face that looks along the member."""

    move: Triple
    change: Matrix  # of each director
    force: Triple
    moment: Triple
    warping: Float[Array, "2 *lanes"] | None  # τ and −B


Framed = tuple[RodState, Matrix]  # with the undeformed directors


class RodSection(NamedTuple):
    """The properties at mid-length. None stands for zero, and compiles to less."""

    EA: Lanes
    GJ: Lanes
    EIy: Lanes
    EI: Lanes
    gyration: Float[Array, "2 *lanes"]  # the squared radii about y and z that count for Wagner's effect
    tapers: dict[str, Any]  # by field of the section: for a member a `Piecewise`, and for a segment a `Series`
    shear: Float[Array, "2 *lanes"] | None = None  # the flexibilities along y and z
    shear_centre: Float[Array, "2 *lanes"] | None = None
    wagner: Triple | None = None  # βy, βz and βω
    ECw: Lanes | None = None
    warps: Mask | None = None
    coupling: Float[Array, "6 6 *lanes"] | None = None  # the flexibility matrix, less its diagonal
    curvature: Triple | None = None  # undeformed
    foundation: Lanes | None = None


class TurningAxes(NamedTuple):
    """How line loads are carried along. Each flag is zero or one."""

    follower: Float[Array, "load *lanes"]
    local: Float[Array, "load *lanes"]
    offset: Float[Array, "2 load *lanes"] | None
    couple_axis: Float[Array, "3 load *lanes"] | None  # of unit length, if there are couples


class SegmentLoads(NamedTuple):
    dead: Trapezoid | None = None  # a force in global axes, and perhaps a couple of fixed direction
    turning: Trapezoid | None = None  # forces and couples in their own axes
    turning_axes: TurningAxes | None = None
    weight: Triple | None = None  # at mid-length of a tapered member
    thermal: Trapezoid | None = None  # the free strain and curvatures, before the tapers of depth and width


class Resultants(NamedTuple):
    """Along the directors."""

    force: Triple
    moment: Triple  # the first is the torque about the shear centre
    curvature: Triple  # its change
    strain: Lanes  # axial
    torsion: Lanes  # GJ + K


class RodExpansion(NamedTuple):
    end: RodState
    last_term: RodState
    terms: RodState  # in powers of the fraction of the segment passed, without the last
    resultants: Resultants  # their series


def semi_tangential(sum_of_couples: Triple, gap_squared: Lanes) -> Triple:
    """The couple that a constant-velocity joint passes on, which has a potential.

    It takes the sum of the couple on both shafts, and the squared distance between their unit vectors.
    """
    return sum_of_couples / (2 - gap_squared / 2)


def rod_series(
    start: RodState,
    axes: Matrix,
    length: Lanes,
    section: RodSection,
    loads: SegmentLoads,
    *,
    order: int,
    reverse_mode: bool = True,
) -> RodExpansion:
    """Carry `start` over a segment whose undeformed directors set out as `axes`. The error is O(length^(order+1))."""

    def next_terms(k: Power, now: Framed, history: TaylorHistory) -> Framed:
        step = length / (k + 1.0)
        return jax.tree.map(lambda slope: slope * step, _rates(history, k, now, section, loads))

    first = start, axes + 0 * start.change
    end, last, terms, series = taylor_recurrence(next_terms, first, order, reverse_mode=reverse_mode)
    local, rates = series["resultants"], series["rates"]
    return RodExpansion(
        end[0], last[0], terms[0], Resultants(local[:, :3], local[:, 3:6], rates[:, :3], rates[:, 3], local[:, 6])
    )


def rod_rates(at: Lanes, now: Framed, section: RodSection, loads: SegmentLoads) -> Framed:
    """The right side of the same equations, at the fraction `at` of a segment."""

    def here(line: Trapezoid | None) -> Trapezoid | None:
        return line and line._replace(value=line.value + at * line.change)

    section = section._replace(tapers={field: evaluate(taper, at) for field, taper in section.tapers.items()})
    loads = loads._replace(dead=here(loads.dead), turning=here(loads.turning), thermal=here(loads.thermal))
    return _rates(Pointwise(), 0, now, section, loads)


def _rates(history: Arithmetic, k: Power | int, now: Framed, section: RodSection, loads: SegmentLoads) -> Framed:
    """Their coefficients of power k."""
    # Under dead loads F is a quadratic, and without any a constant, which makes its products short.
    varies = any(part is not None for part in (loads.turning, loads.weight, section.foundation))
    force_terms = None if varies else 1 if loads.dead is None else 3
    (state, rest), curvature = now, section.curvature
    directors = history.add("directors", rest + state.change)
    forces, moments = history.add("force", state.force, force_terms), history.add("moment", state.moment)
    force, moment = (history.bilinear(components_along, each, directors) for each in (forces, moments))
    strains, curvatures, warping = _constitutive(history, section, force, moment, state.warping, loads.thermal, k)

    rates = history.add("rates", jnp.concatenate([curvatures, strains]))
    *turning, stretch = history.bilinear(_turning_and_stretch, rates, directors)
    slopes = history.add("slope", rest[0] + state.change[0] + stretch)

    load, couple = _line_loads(history, section, loads, state, rest, k)
    turning, bending = jnp.stack(turning), history.bilinear(cross, forces, slopes)
    if curvature is not None:
        turning -= axial_vector(curvature[:, None, None] * state.change)
    slopes = RodState(state.change[0] + stretch, turning, jnp.zeros_like(state.force) - load, bending - couple, warping)
    return slopes, 0 * rest if curvature is None else -axial_vector(curvature[:, None, None] * rest)


def components_along(vector: Triple, axes: Matrix) -> Triple:
    return total(vector[i] * axes[:, i] for i in range(3))


def _combination(components: Triple, axes: Matrix) -> Triple:
    return contract(components, axes[: len(components)])


def _turning_and_stretch(rates: Array, directors: Matrix) -> list[Triple]:
    """The rate of each director from the curvatures, which come first in `rates`; and the strains as a vector."""
    turning = [rates[(i + 2) % 3] * directors[i - 2] - rates[(i + 1) % 3] * directors[i - 1] for i in range(3)]
    return [*turning, _combination(rates[3:], directors)]


def _constitutive(
    history: Arithmetic,
    section: RodSection,
    force: Triple,
    moment: Triple,
    warping: Array | None,
    thermal: Trapezoid | None,
    k: Power | int,
) -> tuple[Array, Triple, Array | None]:
    """The strains, without those of shear if there can be none; the curvatures; and the rates of `warping`."""
    (N, Vy, Vz), (torque, My, Mz), tapers = force, moment, section.tapers

    def elastic(field: str, value: Lanes) -> Lanes:
        return history.quotient(field, value, tapers.get(field))

    def times_gyration(name: str, value: Lanes) -> Lanes:
        parts = (history.multiple(f"{name} {field}", value, tapers.get(field)) for field in ("Iy", "I"))
        own = history.quotient(name, contract(section.gyration, jnp.stack(list(parts))), tapers.get("A"))
        return own if section.shear_centre is None else own + (ys**2 + zs**2) * value

    ys, zs = (0.0, 0.0) if section.shear_centre is None else section.shear_centre
    strains, bends = [elastic("A", N / section.EA)], [elastic("Iy", My / section.EIy), elastic("I", Mz / section.EI)]
    if section.shear is not None:
        strains += [elastic("As", Vy * section.shear[0]), elastic("Asz", Vz * section.shear[1])]
    elif section.shear_centre is not None or section.coupling is not None:
        strains += [0 * N, 0 * N]
    if section.shear_centre is not None:
        torque += zs * Vy - ys * Vz

    torsion = history.multiple("GJ", section.GJ * (k == 0), tapers.get("J")) + times_gyration("wagner", N)
    if section.wagner is not None:
        torsion += contract(section.wagner, jnp.stack([-Mz, My, 0 * N if warping is None else -warping[1]]))
    history.add("resultants", jnp.stack([N, Vy, Vz, torque, My, Mz, torsion]))
    if warping is None or section.warps is None:
        twist = history.ratio("free twist", torque, torsion)
    else:
        free = history.ratio("free twist", torque, jnp.where(section.warps, k == 0, torsion))
        twist = jnp.where(section.warps, warping[0], free)

    twists = history.add("twist", twist)
    helix = history.product(twists, twists) / 2
    strains[0] -= times_gyration("helix", helix)
    if section.shear_centre is not None:
        strains[1:] = strains[1] + zs * twist, strains[2] - ys * twist
    if section.wagner is not None:
        bends = [bends[0] - section.wagner[1] * helix, bends[1] + section.wagner[0] * helix]
    if thermal is not None:
        stretch, bend, bend_z = thermal.coefficient(k)
        strains[0], bends = (
            strains[0] + stretch,
            [bends[0] - elastic("width", bend_z), bends[1] + elastic("depth", bend)],
        )
    all_strains, curvatures = jnp.stack(strains), jnp.stack([twist, *bends])
    if section.coupling is not None:
        coupled = contract(section.coupling, jnp.concatenate([force, moment])[:, None])
        all_strains, curvatures = all_strains + coupled[:3], curvatures + coupled[3:]
    if warping is None or section.warps is None or section.ECw is None:
        return all_strains, curvatures, None

    # A member that does not warp has these two rows as a spring that nothing loads.
    wagner = 0.0 if section.wagner is None else section.warps * section.wagner[2] * helix
    unbalanced = section.warps * (history.product(twists, history.add("torsion", torsion)) - torque)
    return all_strains, curvatures, jnp.stack([warping[1] / section.ECw + wagner, unbalanced])


def _line_loads(
    history: Arithmetic, section: RodSection, loads: SegmentLoads, state: RodState, rest: Matrix, k: Power | int
) -> tuple[Any, Any]:
    """The force and the couple per length, in global axes."""
    dead: Any = () if loads.dead is None else loads.dead.coefficient(k)
    force, couple = (dead[first : first + 3] if len(dead) > first else 0.0 for first in (0, 3))
    if loads.weight is not None:
        force += history.multiple("weight", loads.weight * (k == 0), section.tapers.get("A"))
    if section.foundation is None and loads.turning is None:
        return force, couple
    rests = history.add("rest", rest, 1 if section.curvature is None else None)
    if section.foundation is not None:
        gap = history.bilinear(lambda axes, move: contract(axes[1], move), rests, history.add("move", state.move))
        force -= section.foundation * history.bilinear(lambda axes, gap: axes[1] * gap, rests, history.add("gap", gap))
    if loads.turning is None or loads.turning_axes is None:
        return force, couple

    (follower, local, offset, couple_axis), given = loads.turning_axes, loads.turning.coefficient(k)
    changes = history.add("change", state.change)

    def in_global(axes: Matrix, components: Triple) -> Triple:
        return _combination(components, axes[:, :, None])

    def carried(name: str, vector: Triple) -> tuple[Triple, Triple]:
        """The vector in global axes, and the sweep of its tip if it turns with the section."""
        own = history.bilinear(lambda axes, v: components_along(v, axes[:, :, None]), rests, history.add(name, vector))
        components = history.add(f"{name} components", jnp.where(local > 0, vector, own))
        return history.bilinear(in_global, rests, components), history.bilinear(in_global, changes, components)

    at_rest, swept = carried("line force", given[:3])
    forces = at_rest + follower * swept
    if offset is not None:
        arms = history.add("arm", contract(offset[:, None], (rest + state.change)[1:, :, None]))
        couple += history.bilinear(cross, arms, history.add("offset force", forces)).sum(1)
    if couple_axis is not None:
        at_rest, swept = carried("line couple", given[3:])
        gap = history.add("axis gap", carried("couple axis", couple_axis * (k == 0))[1])
        divisor = 2.0 * (k == 0) - (1 - follower) * history.bilinear(contract, gap, gap) / 2
        couple += history.ratio("couple", 2 * at_rest + (1 + follower) * swept, divisor[None]).sum(1)
    return force + forces.sum(1), couple

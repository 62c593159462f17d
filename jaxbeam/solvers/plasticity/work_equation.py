"""The work equation, which bounds the collapse factor and gives its derivative; and displaced states."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbeam.assembly.dofs import dof_map
from jaxbeam.assembly.force_method import Loading, Response, elastic_response, equivalent_loading, required_loading
from jaxbeam.assembly.shooting.beam_column import beam_of, linear_structure
from jaxbeam.assembly.shooting.fields import state_of
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Unknowns
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.beam import PlasticDeformation
from jaxbeam.elements.beam_column.basic_system import DEGREE, SimpleSpan, end_forces, simple_span
from jaxbeam.elements.beam_column.member import BeamColumn
from jaxbeam.elements.loaded_member import NOWHERE, LineLoads
from jaxbeam.elements.packing import marked_beams
from jaxbeam.model import geometry
from jaxbeam.model.frame import Frame, load_cases
from jaxbeam.numerics.arrays import Lanes, divide, tree_stack
from jaxbeam.numerics.implicit import known_value
from jaxbeam.numerics.taylor import evaluate
from jaxbeam.results.state import State
from jaxbeam.solvers.plasticity.event_to_event import EventTrace, FinalState, HingeRotations, retrace
from jaxbeam.solvers.plasticity.sites import (
    END,
    NO_SITE,
    PEAK,
    MomentDiagram,
    PlasticProblem,
    YieldSites,
    pieces,
    reduce_to_sites,
)

# A trail shorter than this fraction of its member is a kink.
_NARROW = 1e-6


class Work(NamedTuple):
    """The work done as the mechanism moves until its greatest hinge rotation is 1."""

    plastic: Lanes  # absorbed by the hinges
    constant: Lanes  # done by the constant loads
    scaled: Lanes  # done by the other loads, at load factor 1

    @property
    def factor(self) -> Lanes:
        """The load factor: by the kinematic theorem, no less than the collapse factor."""
        return (self.plastic - self.constant) / self.scaled

    def to_dict(self) -> dict[str, float]:
        work = jax.device_get(self)
        return {key: float(getattr(work, key)) for key in (*self._fields, "factor")}


class _MechanismMotion(NamedTuple):
    hinges: Int[Array, " slot"]
    rotation: Float[Array, " slot"]
    at: Float[Array, " slot"]
    free: Float[Array, " free"]
    basic: Float[Array, "3 member"]  # the forces at collapse
    weights: Float[Array, " case"]
    multipliers: Float[Array, " free"]  # of the links at collapse, and zero for displacements


def work_equation(problem: PlasticProblem, mechanism: HingeRotations) -> Work:
    """The work equation, from the displacements of the mechanism, with no use of the moments at collapse."""
    sites, nothing = pieces(problem.structure), jnp.zeros((2, len(problem.Mp)))
    where = sites.where(mechanism.site)
    at = divide(mechanism.first - sites.of_piece(sites.start, where), sites.of_piece(sites.dxi, where))
    unloaded = MomentDiagram(jnp.zeros(len(load_cases(problem.structure.layout))), nothing)
    motion = _motion(problem, mechanism.site, FinalState(unloaded, nothing, at, where.sign * mechanism.angle))
    # With no plastic moment, the excess is minus the work of the loads, which is linear in them.
    weak = problem._replace(Mp=jnp.zeros_like(problem.Mp))
    *constant, scaled = (-_excess(weak, motion._replace(weights=unit)) for unit in jnp.eye(len(motion.weights)))
    return Work(motion.rotation @ (abs(where.sign) * problem.Mp[where.member]), sum(constant, jnp.zeros(())), scaled)


@jax.custom_jvp
def collapse_factor(problem: PlasticProblem, trace: EventTrace) -> Lanes:
    """The trace's last factor. Its first derivative needs the mechanism only, and not the history."""
    return trace.ending.diagram.weights[-1]


@collapse_factor.defjvp
def _(primals: tuple[PlasticProblem, EventTrace], tangents: tuple[PlasticProblem, EventTrace]) -> tuple[Lanes, Lanes]:
    problem, trace = primals
    ending = last_state(problem, trace)
    motion = _motion(problem, trace.hinges, ending._replace(rotation=ending.rotation / ending.rotation.max()))
    change = jax.jvp(lambda p: _excess(p, motion), (problem,), tangents[:1])[1]
    raised = (jnp.zeros_like(motion.weights).at[-1].set(1.0),)
    slope = jax.jvp(lambda w: _excess(problem, motion._replace(weights=w)), (motion.weights,), raised)[1]
    return collapse_factor(problem, trace), -change / slope


def last_state(problem: PlasticProblem, trace: EventTrace) -> FinalState:
    """The trace's ending, with derivatives."""
    return known_value(_retraced, trace.ending, (problem, trace))


def _retraced(parameters: tuple[PlasticProblem, EventTrace]) -> FinalState:
    problem, trace = parameters
    return retrace(reduce_to_sites(problem)[0], trace)[1]


def _motion(problem: PlasticProblem, hinges: Int[Array, " slot"], ending: FinalState) -> _MechanismMotion:
    sites = pieces(problem.structure)
    where, turn = sites.where(hinges), ending.rotation
    xi = sites.of_piece(sites.start, where) + sites.of_piece(sites.dxi, where) * ending.at
    turned = jnp.zeros_like(ending.plastic).at[:, where.member].add(where.sign * turn * jnp.stack([1 - xi, xi]))
    forces, strains = with_plastic(*loaded_structure(problem.structure, ending.diagram.weights), ending.plastic)
    moving = Loading(jnp.zeros_like(forces), jnp.zeros_like(strains).at[1:].set(turned))
    free, basic = elastic_response(problem.structure, tree_stack(moving, Loading(forces, strains), axis=-1))
    multipliers = jnp.where(jnp.arange(len(free)) >= dof_map(problem.structure.layout).free.sum(), free[..., 1], 0.0)
    return _MechanismMotion(hinges, turn, ending.at, free[..., 0], basic[..., 1], ending.diagram.weights, multipliers)


def _excess(problem: PlasticProblem, motion: _MechanismMotion) -> Lanes:
    """The hinges' work less the loads'.

    The basic forces do equal work on the hinges and on the nodes, and cancel. They are kept because that stays true,
    to first order, when the geometry changes and the motion does not: so the motion needs no derivative.
    """
    sites, (structure, span) = pieces(problem.structure), loaded_structure(problem.structure, motion.weights)
    where = sites.where(motion.hinges)
    of_piece = functools.partial(sites.of_piece, where=where)
    edges = of_piece(sites.edges)
    at = jnp.where(where.kind == PEAK, motion.at, jnp.where(where.kind == END, edges[1], edges[0]))
    xi, (_, first, last) = of_piece(sites.start) + of_piece(sites.dxi) * at, motion.basic[:, where.member]
    moment = evaluate(of_piece(span.moment), at) + first + (last - first) * xi
    resisted = required_loading(structure, Response(motion.multipliers, motion.basic)).forces
    at_nodes = motion.free @ (resisted - equivalent_loading(structure, span).forces)
    return motion.rotation @ (abs(where.sign) * problem.Mp[where.member] - where.sign * moment) + at_nodes


def loaded_structure(structure: Structure, weights: Float[Array, " case"]) -> tuple[Structure, SimpleSpan]:
    structure = structure.scaled(*(weights @ load_cases(structure.layout)))
    return structure, simple_span(structure.beam)


def with_plastic(structure: Structure, span: SimpleSpan, plastic: Float[Array, "2 member"]) -> Loading:
    forces, strains = equivalent_loading(structure, span)
    return Loading(forces, strains.at[1:].add(plastic))


def plastic_state(
    frame: Frame, status: Int[Array, ""], sites: YieldSites, weights: Float[Array, " case"], turns: HingeRotations
) -> State:
    """`turns` has one axis, and those that do not count have no site."""
    site = jnp.where(turns.site == NO_SITE, sites.size, turns.site)

    def gathered(start: float, how: str, values: Array) -> Float[Array, "2 kind piece member"]:
        return getattr(jnp.full(sites.size, start).at[site], how)(values, mode="drop").reshape(sites.shape)

    angle, levered = gathered(0.0, "add", turns.angle), gathered(0.0, "add", turns.rotation_moment)
    low = gathered(NOWHERE, "min", jnp.minimum(turns.first, turns.last))
    high = gathered(-NOWHERE, "max", jnp.maximum(turns.first, turns.last))

    structure, span = loaded_structure(linear_structure(frame), weights)
    plastic = jnp.stack([angle - levered, levered]).sum(axis=(1, 2, 3))
    response = elastic_response(structure, jax.tree.map(lambda a: a[..., None], with_plastic(structure, span, plastic)))
    free, basic = Response(*(a[..., 0] for a in response))
    beam, joints = structure.beam, structure.joints
    at_ends = joints.turn_ends(frame.layout, joints.displacements(frame.layout, free)[0], to_global=True)
    forces = end_forces(beam.tangent, beam.length, basic) + span.end_forces

    one = jnp.ones(len(beam.length), int)
    start, end = jnp.concatenate([at_ends[:3], -forces[:3]]), jnp.concatenate([at_ends[3:], forces[3:]])
    members = _hinged(frame, weights, angle, levered, low, high)
    hinged, unknowns = Structure(frame.layout, members, joints), Unknowns(start[None], end, free)
    return state_of(frame, status, hinged, unknowns, Mesh(one, one), judged=False)


def _hinged(
    frame: Frame, weights: Float[Array, " case"], angle: Array, levered: Array, low: Array, high: Array
) -> BeamColumn:
    """A trail has the straight-line curvature with the right total and centre, which is exact on both sides of it."""
    members, used = angle.shape[-1], high >= low
    wide: Bool[Array, "2 kind piece member"] = high - low > _NARROW
    centre = jnp.where(angle != 0, jnp.clip(divide(levered, angle), low - _NARROW, high + _NARROW), low)
    is_edge = (jnp.arange(angle.shape[1]) < PEAK)[:, None, None]
    first = jnp.where(used, geometry.relative_position(jnp.where(wide | is_edge, low, centre), 1.0), NOWHERE)
    last = jnp.where(wide, high, NOWHERE)[:, PEAK:].reshape(-1, members)

    theory = functools.partial(BeamColumn, theory=beam_of(linear_structure(frame)).theory, order=DEGREE)
    beam, numbers = marked_beams(frame, theory, jnp.concatenate([first.reshape(-1, members), last]))
    opens, closes = numbers[: len(numbers) - len(last)], numbers[len(numbers) - len(last) :]

    width = jnp.where(wide, high - low, 0.0)
    slope = divide(12 * (levered - angle * (low + high) / 2), width**3 * beam.length)
    value = divide(angle, width * beam.length) - slope * width / 2
    of_trails = value, slope, low, opens.reshape(angle.shape)
    value, slope, low, starts = (a[:, PEAK:].reshape(-1, members) for a in of_trails)
    trails = LineLoads(value, slope, low, starts + 1, closes + 1, jnp.zeros_like(value))
    plastic = PlasticDeformation(jnp.where(wide, 0.0, angle).reshape(-1, members), opens, trails)
    return dataclasses.replace(beam.scaled(*(weights @ load_cases(frame.layout))), plastic=plastic)

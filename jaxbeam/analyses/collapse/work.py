"""The work equation of the mechanism, which proves the collapse factor from above and gives its derivative."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.collapse.history import Turns, retrace
from jaxbeam.analyses.collapse.response import Loading, Response, demanded, loading, respond
from jaxbeam.analyses.collapse.sites import END, PEAK, Problem, Stress, pieces, reduce_to_sites
from jaxbeam.analyses.collapse.states import loaded, with_plastic
from jaxbeam.analyses.collapse.tracing import Ending, Trace
from jaxbeam.model.packing import load_cases
from jaxbeam.numerics.arrays import Lanes, divide
from jaxbeam.numerics.implicit import known_value
from jaxbeam.numerics.series import evaluate


class Work(NamedTuple):
    """As the mechanism moves until its greatest hinge rotation is 1."""

    plastic: Lanes  # absorbed by the hinges
    constant: Lanes  # done by the constant loads
    scaled: Lanes  # done by the other loads, at load factor 1

    @property
    def factor(self) -> Lanes:
        """By the kinematic theorem, no less than the collapse factor."""
        return (self.plastic - self.constant) / self.scaled


class _Motion(NamedTuple):
    hinges: Int[Array, " slot"]
    turn: Float[Array, " slot"]
    at: Float[Array, " slot"]
    free: Float[Array, " free"]
    basic: Float[Array, "3 member"]  # the forces at collapse
    weights: Float[Array, " case"]


def work_equation(problem: Problem, mechanism: Turns) -> Work:
    """From the displacements of the mechanism, with no use of the moments at collapse."""
    sites, nothing = pieces(problem.structure), jnp.zeros((2, len(problem.capacity)))
    where = sites.where(mechanism.site)
    at = divide(mechanism.first - sites.of_piece(sites.start, where), sites.of_piece(sites.share, where))
    unloaded = Stress(jnp.zeros(len(load_cases(problem.structure.layout))), nothing)
    motion = _motion(problem, mechanism.site, Ending(unloaded, nothing, at, where.sign * mechanism.angle))
    slopes = jax.jacfwd(lambda weights: (_excess(problem, motion._replace(weights=weights)),) * 2, has_aux=True)
    by_case, plastic = slopes(motion.weights)
    return Work(plastic, -by_case[:-1].sum(), -by_case[-1])


@jax.custom_jvp
def collapse_factor(problem: Problem, trace: Trace) -> Lanes:
    """The trace's last factor. Its first derivative needs the mechanism only, and not the history."""
    return trace.ending.stress.weights[-1]


@collapse_factor.defjvp
def _(primals: tuple[Problem, Trace], tangents: tuple[Problem, Trace]) -> tuple[Lanes, Lanes]:
    problem, trace = primals
    ending = last_state(problem, trace)
    motion = _motion(problem, trace.hinges, ending._replace(turn=ending.turn / ending.turn.max()))
    change = jax.jvp(lambda p: _excess(p, motion), (problem,), tangents[:1])[1]
    raised = (jnp.zeros_like(motion.weights).at[-1].set(1.0),)
    slope = jax.jvp(lambda w: _excess(problem, motion._replace(weights=w)), (motion.weights,), raised)[1]
    return collapse_factor(problem, trace), -change / slope


def last_state(problem: Problem, trace: Trace) -> Ending:
    """The trace's ending, with derivatives."""
    return known_value(_retraced, trace.ending, (problem, trace))


def _retraced(parameters: tuple[Problem, Trace]) -> Ending:
    problem, trace = parameters
    return retrace(reduce_to_sites(problem)[0], trace)[1]


def _motion(problem: Problem, hinges: Int[Array, " slot"], ending: Ending) -> _Motion:
    sites = pieces(problem.structure)
    where, turn = sites.where(hinges), ending.turn
    place = sites.of_piece(sites.start, where) + sites.of_piece(sites.share, where) * ending.at
    turned = jnp.zeros_like(ending.plastic).at[:, where.member].add(where.sign * turn * jnp.stack([1 - place, place]))
    forces, strains = with_plastic(*loaded(problem.structure, ending.stress.weights), ending.plastic)
    moving = Loading(jnp.zeros_like(forces), jnp.zeros_like(strains).at[1:].set(turned))
    free, basic = respond(
        problem.structure, jax.tree.map(lambda *a: jnp.stack(a, -1), moving, Loading(forces, strains))
    )
    return _Motion(hinges, turn, ending.at, free[..., 0], basic[..., 1], ending.stress.weights)


def _excess(problem: Problem, motion: _Motion) -> Lanes:
    """The hinges' work less the loads'.

    The basic forces do equal work on the hinges and on the nodes, and cancel. They are kept because that stays true,
    to first order, when the geometry changes and the motion does not: so the motion needs no derivative.
    """
    sites, (structure, span) = pieces(problem.structure), loaded(problem.structure, motion.weights)
    where = sites.where(motion.hinges)
    of_piece = functools.partial(sites.of_piece, where=where)
    edges = of_piece(sites.edges)
    at = jnp.where(where.kind == PEAK, motion.at, jnp.where(where.kind == END, edges[1], edges[0]))
    place, (_, first, last) = of_piece(sites.start) + of_piece(sites.share) * at, motion.basic[:, where.member]
    moment = evaluate(of_piece(span.moment), at) + first + (last - first) * place
    resisted = demanded(structure, Response(jnp.zeros_like(motion.free), motion.basic)).forces
    at_nodes = motion.free @ (resisted - loading(structure, span).forces)
    return motion.turn @ (abs(where.sign) * problem.capacity[where.member] - where.sign * moment) + at_nodes

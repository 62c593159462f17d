"""The short cuts of shooting against their literal forms, and its Jacobian against autodiff of the residual."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import space_frames
from frames import cantilever, draw, everything

import jaxbeam as jb
from jaxbeam.assembly.shooting import tangent_transfer
from jaxbeam.assembly.shooting.beam_column import linear_structure, linearise_beam_columns, with_theory
from jaxbeam.assembly.shooting.mesh import Mesh
from jaxbeam.assembly.shooting.residual import Unknowns, residual
from jaxbeam.assembly.shooting.structure import elastica_structure
from jaxbeam.assembly.shooting.tangent_transfer import linearise, rod_jacobian
from jaxbeam.elements.beam_column.member import Theory
from jaxbeam.model.packing import pack
from jaxbeam.runtime.compiling import compiled


def somewhere(structure, seed):
    """Unknowns that are far from equilibrium, on two intervals a member."""
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda zero: 0.05 * random.normal(size=zero.shape), Unknowns.zero(structure, 2))


def mesh_of(structure):
    ones = jnp.ones(structure.rod.length.shape, int)
    return Mesh(2 * ones, 3 * ones)


def assert_close(found, expected, tolerance):
    for a, b in zip(*map(jax.tree.leaves, jax.device_get((found, expected))), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * abs(b).max())


@pytest.mark.parametrize("model", [cantilever(qy=1.0, EA=50.0), everything(draw(0))], ids=["prismatic", "general"])
def test_the_beam_columns_short_cuts_give_the_tangent_transfer_of_autodiff_through_the_scan(model):
    @compiled
    def both(frame):
        structure = with_theory(linear_structure(frame), Theory(1.0, 1.0, coupling=1.0))
        unknowns, mesh = somewhere(structure, 0), mesh_of(structure)
        short = linearise_beam_columns(structure, unknowns, mesh, reverse_mode=False)
        literal = linearise(lambda _: structure, jnp.ones(()), unknowns, mesh, tolerance=None)
        return (short.tangent.transfers, short.gaps), (literal.tangent.transfers, literal.residuals.case(0).starts)

    assert_close(*both(pack(model)), 1e-11)


@pytest.mark.parametrize(
    "model",
    [
        space_frames.cantilever(space_frames.OPEN, arc=0.9),
        pytest.param(space_frames.crank(), marks=pytest.mark.slow),
        everything(draw(0)),
        jb.Model(
            {"A": (0, 0), "B": (1, 0.3)}, {"AB": jb.Member("A", "B", jb.Section(1, 50, 1), arc=0.9)}, {"A": "fixed"}
        ),
    ],
    ids=["unloaded", "general", "plane", "plane and unloaded"],
)
def test_extrapolation_gives_the_tangent_transfer_of_autodiff_through_the_scan(model, monkeypatch):
    monkeypatch.setattr(tangent_transfer, "_WIDE", 1)

    @compiled
    def both(frame):
        structure = elastica_structure(frame)
        unknowns, mesh = jax.tree.map(lambda a: 10 * a, somewhere(structure, 0)), mesh_of(structure)
        at = functools.partial(structure.scaled, 1.0), jnp.ones(()), unknowns, mesh._replace(segments=3 * mesh.segments)
        return [
            (each.tangent.transfers, each.residuals) for each in (linearise(*at, tolerance=t) for t in (1e-8, None))
        ]

    assert_close(*both(pack(model)), 1e-7)


def test_the_condensed_jacobian_inverts_the_derivative_of_the_residual():
    @compiled
    def there_and_back(frame):
        structure = elastica_structure(frame)
        unknowns, change, parameters = somewhere(structure, 0), somewhere(structure, 1), (structure, mesh_of(structure))
        rate = jax.jvp(lambda unknowns: residual(unknowns, parameters), (unknowns,), (change,))[1]
        return rod_jacobian(unknowns, parameters).solve(rate), change

    assert_close(*there_and_back(pack(everything(draw(0)))), 1e-8)

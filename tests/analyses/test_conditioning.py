"""A result that rounding would spoil is refused, and one that it would not is given."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxbeam as jb

EI, LENGTH, MASS, AXIS = 4e4, 8.0, 0.0785, np.exp(0.5j)


def cantilever(dimension, force, piece, stiffer=1.0, follower=None):
    """It slopes, and has a short piece at its middle. `force` is along it, plus i times across it."""

    def section(E):
        return jb.Section(E, 0.01, 2e-4, G=0.4 * E, J=3e-5, Iy=5e-4, Mp=100, density=7.85)

    places = dict(zip("ABCD", (0, 4, 4 + piece, LENGTH), strict=True))
    return jb.Model(
        nodes={name: (x * AXIS.real, x * AXIS.imag, 0)[:dimension] for name, x in places.items()},
        members={a + b: jb.Member(a, b, section(2e8 * (stiffer if a == "B" else 1))) for a, b in ("AB", "BC", "CD")},
        supports={"A": "fixed"},
        loads=[jb.NodalLoad("D", fx=(force * AXIS).real, fy=(force * AXIS).imag, follower=follower)],
    )


def shear(state):
    return abs(state.members["BC"].start.V)


EULER, OMEGA = np.pi**2 * EI / (2 * LENGTH) ** 2, (1.8751040687119611 / LENGTH) ** 2 * (EI / MASS) ** 0.5
CHECKS = {
    "linear": (lambda model: shear(jb.linear(model(1j))), 1.0),
    "buckling": (lambda model: jb.buckling(model(-1)).factors[0], EULER),
    "vibration": (lambda model: jb.vibration(model(0)).omega[0], OMEGA),
    "stability": (lambda model: jb.stability(model(-1)).factor, EULER),
    "flutter": (lambda model: jb.stability(model(-1, follower=1)).factor, 20.0509536 * EI / LENGTH**2),
    "second_order": (lambda model: shear(jb.second_order(model(1j))), 1.0),
    "large_displacement": (lambda model: shear(jb.large_displacement(model(0.01j))), 0.01),
    "path": (lambda model: shear(jb.equilibrium_path(model(1j), until={"factor": 0.01}).final), 0.01),
    "collapse": (lambda model: jb.collapse(model(1j)).factor, 100 / LENGTH),
    "second-order collapse": (lambda model: jb.collapse(model(1j), second_order=True).factor, 100 / LENGTH),
}
QUICK = [("linear", 3), ("buckling", 3), ("buckling", 2), ("stability", 2)]
EVERY = [(name, 2) for name in CHECKS] + [(name, 3) for name in list(CHECKS)[:6]]


@pytest.mark.parametrize(
    ("name", "dimension"), [pytest.param(*own, marks=[pytest.mark.slow] * (own not in QUICK)) for own in EVERY]
)
def test_a_short_piece_gives_the_right_answer_or_none(name, dimension):
    solve, exact = CHECKS[name]
    for piece in np.geomspace(0.1, 1e-7, 19):
        try:
            found = solve(lambda force, piece=piece, **more: cantilever(dimension, force, piece, **more))
        except jb.AnalysisError as error:
            assert piece < 3e-3 and 'member "BC"' in str(error)
        else:
            assert found == pytest.approx(exact, rel=3e-5 if name == "linear" else 1e-5), piece


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_stiff_link_has_its_forces_and_a_ring_of_them_is_refused(dimension):
    for stiffer in (1e6, 1e9, 1e12):
        assert shear(jb.linear(cantilever(dimension, 1j, 0.02, stiffer))) == pytest.approx(1, rel=1e-6)
    model = cantilever(dimension, 1j, 0.02, 1e9)
    link, node = model.members["BC"].section, np.add(model.nodes["B"], (0, 0.03, 0.01)[:dimension])
    ring = {name: jb.Member(*name, link) for name in ("BE", "EC")}
    with pytest.raises(jb.AnalysisError, match=r'out of balance.*member "BC"'):
        jb.linear(dataclasses.replace(model, nodes=model.nodes | {"E": node}, members=model.members | ring))


@pytest.mark.slow
def test_the_status_under_a_transform():
    found = jax.vmap(lambda stiffer: jb.linear(cantilever(3, 1j, 0.02, stiffer)))(np.array([1, 1e14, 1e30]))
    assert found.status.tolist() == [jb.Status.OK, jb.Status.OK, jb.Status.ILL_CONDITIONED]
    np.testing.assert_allclose(shear(found), [1, 1, np.nan], rtol=1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_bar_that_is_strained_and_does_not_move_or_moves_and_is_not_strained(dimension):
    section = jb.Section(2e8, 0.01, 2e-4, G=8e7, J=3e-5, Iy=5e-5, expansion=1e-5, depth=0.3)

    def solved(stiffness, settlement, uniform, difference):
        supports = {"A": jb.Support("fixed", settle={"uy": settlement}), "B": jb.Support(springs=stiffness)}
        nodes = {"A": (0, 0, 0)[:dimension], "B": (3, 4, 0)[:dimension]}
        heat = jb.Temperature("m", uniform=uniform, difference=difference)
        return jb.linear(jb.Model(nodes, {"m": jb.Member("A", "B", section)}, supports, [heat]), max_intervals=1)

    held, free = (dict.fromkeys(("ux", "uy", "rz"), k) for k in (1e30, 0.0))
    forces = solved(held, 0, 50, 30).along("m", 2.0)
    assert (forces.N, abs(forces.M)) == pytest.approx((-2e6 * 5e-4, 4e4 * 1e-3))
    assert solved(free, 0, 50, 0).displacement("B").uy == pytest.approx(4 * 5e-4)
    assert solved(free, 0.1, 0, 0).displacement("B").uy == pytest.approx(0.1)

"""Large displacements in space: against an independent solver, closed forms, and the theories that they tend to."""

import dataclasses

import cosserat
import jax
import numpy as np
import pytest
from frames import assert_derivative, draw, engineered, everything, portal, with_tapers_and_foundations
from scipy.spatial.transform import Rotation
from space_frames import BLADE, OPEN, SOLID, cantilever, crank, in_space, jointed

import jaxbeam as jb
from jaxbeam.report.balance import balance

slow = pytest.mark.slow


def matrix_of(displacement):
    return Rotation.from_rotvec(np.array(displacement[3:6])).as_matrix()


def assert_like_the_independent_solver(model, stiffness=None, least_turn=0.8):
    state, tip = jb.large_displacement(model), list(model.nodes)[-1]
    move, rotation, reactions = cosserat.solve(model, state.reaction("A"), stiffness)
    assert Rotation.from_matrix(rotation).magnitude() > least_turn
    np.testing.assert_allclose(state.displacement(tip)[:3], move, atol=2e-8)
    np.testing.assert_allclose(matrix_of(state.displacement(tip)), rotation, atol=2e-8)
    np.testing.assert_allclose(state.reaction("A"), reactions, atol=1e-7)
    return state


def test_every_kind_of_member_and_load_and_a_rigid_turn_of_them():
    state, rotation = assert_like_the_independent_solver(crank()), Rotation.from_rotvec([2.0, -1.1, 0.7])
    assert balance(state, "large_displacement").residual < 1e-8 and state.stable is None
    turned = jb.large_displacement(crank(rotation))
    for one, other in (
        (state.displacement("D"), turned.displacement("D")),
        (state.reaction("A"), turned.reaction("A")),
    ):
        np.testing.assert_allclose(rotation.apply(np.reshape(one[:6], (2, 3))).ravel(), other[:6], atol=1e-8)
    np.testing.assert_allclose(turned.extremes[:, :7], state.extremes[:, :7], atol=1e-7)
    sampled = np.array(state.along("BC", np.linspace(0, 0.67377, 2001)))[:, None]
    assert (state.extremes[1, :, 1:2] - 1e-8 <= sampled.min(2)).all() and (
        sampled.max(2) <= state.extremes[0, :, 1:2] + 1e-8
    ).all()


def test_a_thin_walled_member_keeps_its_warping_shear_centre_and_wagner_effect():
    assert_like_the_independent_solver(cantilever(OPEN, jb.NodalLoad("B", fx=-0.5, fy=-2, fz=1, mx=0.9)))


def test_a_twisted_blade_with_a_full_stiffness_matrix(tmp_path):
    model = cantilever(jb.Section.from_stiffness(BLADE), jb.NodalLoad("B", fy=-2, fz=1.5), twist=0.6)
    assert_like_the_independent_solver(model, BLADE, 0.5)
    jb.save(model, file := tmp_path / "blade.toml")
    assert jb.load(file) == model
    text = file.read_text()
    start, end = text.index("[sections"), text.index("[nodes]")
    file.write_text(f"{text[:start]}[sections]\nsection_1 = {{ stiffness = {BLADE.tolist()} }}\n{text[end:]}")
    assert jb.load(file) == model


@pytest.mark.parametrize("turns", [0.5, *(pytest.param(turns, marks=slow) for turns in (1.0, 1.5))])
def test_a_couple_winds_a_helix_through_half_turns_and_whole_ones(turns):
    """A rod whose three stiffnesses are equal turns about the couple's axis. Its derivative is that of the formula."""
    axis, section = np.array([0.6, 0.0, 0.8]), jb.Section(1.0, 1e10, 1.0, G=1.0, Iy=1.0, J=1.0)

    def tip(angle):
        load = jb.NodalLoad("B", mx=angle * axis[0], mz=angle * axis[2], follower=1.0)
        return jax.numpy.stack(jb.large_displacement(cantilever(section, load)).displacement("B")[:3])

    def helix(angle):
        across = np.eye(3)[0] - axis[0] * axis
        return (jax.numpy.sin(angle) / angle - 1) * across + (1 - jax.numpy.cos(angle)) / angle * np.cross(axis, across)

    np.testing.assert_allclose(*(jax.jvp(f, (2 * np.pi * turns,), (1.0,)) for f in (tip, helix)), atol=1e-8)


def with_whole_followers(model):
    def whole(load):
        return dataclasses.replace(load, follower=1.0) if hasattr(load, "member") and load.follower else load

    return dataclasses.replace(model, loads=list(map(whole, model.loads)))


def without_layers_or_projections(model):
    members = {name: dataclasses.replace(member, foundation_shear=None) for name, member in model.members.items()}
    loads = [
        dataclasses.replace(load, projected=False) if getattr(load, "projected", 0) else load for load in model.loads
    ]
    return dataclasses.replace(model, members=members, loads=loads)


@slow
@pytest.mark.parametrize(
    "plane",
    [with_whole_followers(everything(draw(0))), without_layers_or_projections(engineered(loads=0.5))],
    ids=["loads", "members"],
)
def test_a_plane_model_in_space_gives_the_answer_of_the_plane(plane):
    expected, found = jb.large_displacement(plane), jb.large_displacement(in_space(plane))
    np.testing.assert_allclose(np.asarray(found.node_displacements)[[0, 1, 5]], expected.node_displacements, atol=5e-8)
    np.testing.assert_allclose(np.asarray(found.node_reactions)[[0, 1, 5]], expected.node_reactions, atol=2e-7)
    rows = [found.kinds.values._fields.index(field) for field in expected.kinds.values._fields]
    np.testing.assert_allclose(np.asarray(found.extremes)[:, rows], expected.extremes, atol=2e-7)


def tapered_portal(load):
    model = with_tapers_and_foundations(portal(3, load, Cw=None, inside=False))
    return without_layers_or_projections(model)


@pytest.mark.parametrize(
    "build",
    [jointed, pytest.param(lambda load: portal(3, load), marks=slow), pytest.param(tapered_portal, marks=slow)],
    ids=["joints", "warping", "tapers"],
)
def test_small_loads_give_linear_theory(build):
    found, expected = jb.large_displacement(build(1e-9)), jb.linear(build(1e-9))
    for key in ("node_displacements", "node_reactions", "extremes"):
        np.testing.assert_allclose(*(1e9 * np.asarray(getattr(each, key)) for each in (found, expected)), atol=2e-7)


@pytest.mark.slow
def test_the_joints_have_a_potential_and_the_right_derivatives():
    """By Betti's theorem, a force at one node moves another as a force there moves the first."""

    def moves(forces):
        model = jointed()
        loads = [*model.loads, jb.NodalLoad("F", fx=forces[0]), jb.NodalLoad("G", fy=forces[1])]
        state = jb.large_displacement(dataclasses.replace(model, loads=loads))
        return jax.numpy.stack([state.displacement("F").ux, state.displacement("G").uy])

    flexibility, step = jax.jacrev(moves)(np.zeros(2)), np.array([1e-4, 0])
    assert abs(np.asarray(jb.large_displacement(jointed()).node_displacements)[3:6]).max() > 0.4
    assert flexibility[0, 1] == pytest.approx(float(flexibility[1, 0]), rel=1e-6)
    np.testing.assert_allclose(flexibility[:, 0], (moves(step) - moves(-step)) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("by", ["link", "offset"])
def test_an_arm_is_like_a_stiff_member(by):
    arm, force = np.array([0.1, 0.3, -0.2]), {"fy": -2.0, "fz": -1.5, "mx": 0.4}
    nodes, rod = {"A": (0, 0, 0), "B": (1, 0, 0), "C": tuple(arm + np.eye(3)[0])}, {"AB": jb.Member("A", "B", SOLID)}
    stiff = jb.Model(
        nodes,
        rod | {"BC": jb.Member("B", "C", dataclasses.replace(SOLID, E=1e7, G=1e7))},
        {"A": "fixed"},
        [jb.NodalLoad("C", **force)],
    )
    if by == "link":
        model = dataclasses.replace(stiff, members=rod, links=[jb.Link(["B", "C"], rigid=True)])
    else:
        model = dataclasses.replace(
            stiff,
            nodes={k: nodes[k] for k in "AC"},
            members={"AB": jb.Member("A", "C", SOLID, offsets={"end": tuple(-arm)})},
        )
    found, (move, rotation, reactions) = (
        (state := jb.large_displacement(model)).displacement("C"),
        cosserat.solve(stiff, state.reaction("A")),
    )
    np.testing.assert_allclose(
        [*found[:3], *matrix_of(found).ravel(), *state.reaction("A")], [*move, *rotation.ravel(), *reactions], atol=1e-6
    )


def test_a_support_turns_a_frame_twice_round_without_straining_it():
    turn = np.array([0.6, 0.0, 0.8]) * 4.3 * np.pi
    model = cantilever(
        SOLID,
        tip=(1, 0.2, 0),
        supports={"A": jb.Support("fixed", settle=dict(zip(("rx", "ry", "rz"), turn, strict=True)))},
    )
    state = jb.large_displacement(model)
    np.testing.assert_allclose(
        state.displacement("B")[:3], Rotation.from_rotvec(turn).apply([1, 0.2, 0]) - [1, 0.2, 0], atol=1e-9
    )
    np.testing.assert_allclose(state.reaction("A"), 0, atol=1e-8)


def forked(section, *loads):
    supports = {"A": jb.Support(["ux", "uy", "uz", "rx"]), "B": jb.Support(["uy", "uz", "rx"])}
    return cantilever(section, *loads, supports=supports)


DEEP = jb.Section(1.0, 1e8, 1e6, G=0.4, Iy=1.0, J=1.5, Cw=0.03, shear_centre=(0.05, 0), wagner=(-0.1, 0))
BUCKLING = {
    "moments": forked(DEEP, jb.NodalLoad("A", mz=-1), jb.NodalLoad("B", mz=1)),
    "load height": forked(DEEP, jb.LineLoad("AB", qy=-1, offset=(0.1, 0))),
    "semi-tangential": cantilever(dataclasses.replace(DEEP, Cw=None), jb.NodalLoad("B", mz=1)),
    "torsional-flexural": forked(dataclasses.replace(OPEN, A=1e8, shear_centre=(0.3, 0.2)), jb.NodalLoad("B", fx=-1)),
}


@pytest.mark.parametrize(
    "name",
    ["torsional-flexural", *(pytest.param(name, marks=slow) for name in ("moments", "load height", "semi-tangential"))],
)
def test_bifurcations_tend_to_the_buckling_loads(name):
    expected = float(jb.buckling(BUCKLING[name]).factors[0])
    point = jb.equilibrium_path(BUCKLING[name], until={"factor": 1.1 * expected}).critical_points[0]
    assert point.kind == "bifurcation" and point.factor == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_strip_tips_over_beyond_prandtls_load():
    model = cantilever(jb.Section(1.0, 1e11, 1e5, G=0.4, Iy=1.0, J=2.5), jb.NodalLoad("B", fy=-1))
    path = jb.equilibrium_path(model, until={"node": "B", "dof": "rx", "value": 0.9}, switch=1)
    point, final = path.critical_points[0], path.final
    assert point.factor == pytest.approx(4.012599, rel=3e-5) and point.mode.displacement("B").uz == pytest.approx(1)
    assert final.stable and final.displacement("B").rx == pytest.approx(0.9) and final.factor > 4.1
    loaded = dataclasses.replace(model, loads=[jb.NodalLoad("B", fy=-float(final.factor))])
    np.testing.assert_allclose(final.displacement("B")[:3], cosserat.solve(loaded, final.reaction("A"))[0], atol=1e-6)
    assert [axes.get_xlabel() for axes in path.plot("curve").axes] == ["rx of B"]
    with pytest.warns(jb.UnstableWarning, match="bifurcation near load factor"):
        assert not jb.large_displacement(loaded).stable


def tripod(load=1.0, rise=0.2):
    feet = {f"F{i}": (np.cos(angle), np.sin(angle), 0.0) for i, angle in enumerate(2 * np.pi * np.arange(3) / 3)}
    members = {name: jb.Member(name, "top", jb.Section(1.0, 1.0), kind="bar") for name in feet}
    return jb.Model(
        feet | {"top": (0, 0, rise)}, members, dict.fromkeys(feet, "pinned"), [jb.NodalLoad("top", fz=-load)]
    )


def test_a_dome_of_bars_snaps():
    """With a bar's length l, the load is 3 EA (1/l − 1/L) × the height, which is greatest where l³ = L."""
    L = np.hypot(1, 0.2)
    limit = 3 * (L ** (-1 / 3) - 1 / L) * np.sqrt(L ** (2 / 3) - 1)
    path = jb.equilibrium_path(tripod(), until={"node": "top", "dof": "uz", "value": -0.45})
    assert [point.kind for point in path.critical_points] == ["limit"] * 2
    assert [float(point.factor) for point in path.critical_points] == pytest.approx([limit, -limit], rel=1e-6)
    with pytest.raises(jb.AnalysisError, match=f"limit point at load factor {limit:.4g}"[:-1]):
        jb.large_displacement(tripod())


@slow
def test_a_twisted_shaft_buckles_at_greenhills_torque():
    """Clamped at both ends, where tan(T L/2EI) = T L/2EI. Its two modes come together."""
    end = jb.Support(["uy", "uz", "rx", "ry", "rz"], settle={"rx": 1.0})
    shaft = cantilever(jb.Section(1.0, 1e8, 1.0, G=0.5, Iy=1.0, J=2.0), supports={"B": end})
    point = jb.equilibrium_path(shaft, until={"factor": 9.5}).critical_points[0]
    assert point.factor == pytest.approx(2 * 4.493409457909064, rel=1e-6) and point.multiplicity == 2


@slow
def test_the_derivative_of_a_limit_load_and_of_an_arm():
    goal = {"node": "top", "dof": "uz", "value": -0.15}
    assert_derivative(
        lambda rise: jb.equilibrium_path(tripod(rise=0.2 * rise), until=goal).critical_points[0].factor,
        rel=1e-4,
        step=1e-2,
    )
    assert_derivative(
        lambda arm: jb.large_displacement(jointed(follower=0.5, arm=arm)).members["BC"].max.M, rel=1e-5, step=1e-3
    )


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (cantilever(SOLID, jb.LineLoad("AB", qy=1, follower=0.5)), "follower must be 0 or 1"),
        (cantilever(SOLID, jb.LineLoad("AB", qy=1, projected=True), arc=0.2), "cannot be projected"),
        (cantilever(SOLID, arc=1.0, twist=1.0), "an arc cannot have an initial twist"),
        (cantilever(dataclasses.replace(SOLID, J=0.0)), "J = 0"),
        (cantilever(SOLID, foundation=1.0, foundation_shear=1.0), "two-parameter foundation"),
        (cantilever(SOLID, supports={"B": jb.Support(one_way="+uy")}), "one-way support in a space model"),
        (cantilever(SOLID, supports=dict.fromkeys("AB", "pinned"), arc=1.0, release="both"), "swing about its chord"),
        (cantilever(dataclasses.replace(SOLID, coupling=[0.9, -0.9] * 7 + [0.9])), "not positive definite"),
        (cantilever(jb.Section.from_stiffness(BLADE, Cw=1.0)), "no taper, Cw"),
    ],
)
def test_what_it_cannot_honour_is_refused(model, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.large_displacement(model)


def test_other_analyses_refuse_what_only_rods_have():
    for model, word in (
        (cantilever(SOLID, twist=0.1), "twist"),
        (cantilever(jb.Section.from_stiffness(BLADE)), "coupling"),
    ):
        with pytest.raises(jb.ModelError, match=f"{word}, which is for large displacements"):
            jb.linear(model)
    for matrix in (np.eye(5), -np.eye(6), np.triu(BLADE), "stiff"):
        with pytest.raises(jb.ModelError, match="stiffness must be"):
            jb.Section.from_stiffness(matrix)

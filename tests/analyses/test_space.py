"""Space frames, against closed forms and against shooting on the equations of a rod."""

import dataclasses

import jax
import numpy as np
import pytest
from rods import critical_point, first_divergence, real_roots

import jaxbeam as jb

ROUND = {"E": 1.0, "A": 1e8, "I": 1.0, "density": 1e-8, "G": 1.0, "J": 2.0, "Iy": 1.0, "Cw": 0.0}
STRAIGHT = (0.4, 0.0, 0.0), (1.0, 0.0, 0.0)


def chain(points=STRAIGHT, force=(0, 0, 0), couple=(0, 0, 0), line=(0,) * 6, follower=None, **fields):
    """A cantilever of two members."""
    section = jb.Section(**ROUND | {"shear_centre": (0.0, 0.0)} | fields)
    loads = [
        jb.NodalLoad(
            "C", **dict(zip(("fx", "fy", "fz", "mx", "my", "mz"), (*force, *couple), strict=True)), follower=follower
        )
    ]
    along = dict(zip(("qx", "qy", "qz", "mx", "my", "mz"), line, strict=True))
    return jb.Model(
        nodes={"A": (0.0, 0.0, 0.0), "B": points[0], "C": points[1]},
        members={name: jb.Member(*name, section) for name in ("AB", "BC")},
        supports={"A": "fixed"},
        loads=loads + [jb.LineLoad(name, **along, follower=follower) for name in ("AB", "BC")],
    )


def bent(follower):
    points, line = ((0.7, 0.3, -0.2), (0.9, -0.4, 0.5)), (-0.3, 0.2, 0.1, 0.05, -0.1, 0.02)
    return chain(points, (-0.6, 0.5, -0.4), (0.1, 0.2, -0.1), line, follower, Iy=0.6, J=0.8)


@pytest.mark.parametrize("Cw", [0.0, 1e-6, 0.1, 1e3])
def test_warping_torsion_passes_through_members_in_line(Cw):
    state, decay = jb.linear(chain(couple=(1, 0, 0), Cw=Cw)), max(np.sqrt(Cw / 2), 1e-30)
    lost = decay * np.tanh(1 / decay)
    assert state.displacement("C").rx == pytest.approx((1 - lost) / 2, rel=1e-8)
    assert (state.members["AB"].start.B, state.reaction("A").bimoment) == pytest.approx(
        (-lost, -lost), rel=1e-6, abs=1e-8
    )
    assert pytest.approx(1.0, rel=1e-6) == state.along("BC", 0.3).T


def test_warping_is_free_at_a_corner_and_a_load_off_the_shear_centre_twists():
    corner = jb.linear(chain(((1.0, 0.0, 0.0), (1.0, 2.0, 0.0)), force=(0, 0, 1), Cw=2.0))
    assert corner.displacement("C").uz == pytest.approx(1 / 3 + 8 / 3 + 2 * (1 - np.tanh(1)), rel=1e-9)
    assert corner.reaction("A")[:6] == pytest.approx((0, 0, -1, -2, 1, 0), abs=1e-9)
    channel = jb.linear(chain(force=(0, 1, 0), shear_centre=(0.0, -0.2)))
    assert (channel.displacement("C").rx, channel.displacement("C").uy) == pytest.approx((-0.1, 1 / 3 + 0.02), rel=1e-8)
    assert pytest.approx(1.0) == channel.members["AB"].max.M and "bimoment" in channel.to_dict()["reactions"]["A"]
    assert channel.plot("T").axes[0].get_title() == "Torque T\n-0.2 to -0.2"


@pytest.mark.slow
def test_a_plane_model_means_the_same_in_space():
    def frame(*z):
        section = jb.Section(1.0, 1e3, 2.0, G=1.0, J=1.0, Iy=1.0)
        members = {
            "AB": jb.Member("A", "B", section, foundation=30.0),
            "CB": jb.Member("C", "B", section, release="end"),
        }
        sloping = jb.Support("ux", springs={"uy": 300.0, "rz": 2.0}, settle={"ux": 0.001, "uy": 0.002}, angle=0.3)
        loads = [
            jb.PointLoad("CB", 0.4, fx=0.2, fy=-2.0, mz=0.3, offset=(0.1, 0.0)),
            jb.PointLoad("CB", 0.4, fy=-0.2, constant=True),
            jb.LineLoad("AB", qx=0.5, qy=(-1.0, -3.0), mz=0.2, start=0.0, end=0.9, local=True),
        ]
        sloping = dataclasses.replace(sloping, fix=("ux", "uz", "rx") if z else "ux")
        nodes = {"A": (0.0, 0.0, *z), "B": (0.2, 1.0, *z), "C": (1.3, 1.2, *z)}
        return jb.linear(jb.Model(nodes, members, {"A": "fixed", "C": sloping}, loads)).to_dict()

    plane, space = frame(), frame(0.0)
    for table in ("displacements", "reactions", "members"):
        for path, value in jax.tree.leaves_with_path(plane[table]):
            found = space[table]
            for step in path:
                found = found[step.key]
            assert found == pytest.approx(value, abs=1e-6), path


def test_buckling_of_a_bent_frame_and_of_a_channel():
    result = jb.buckling(bent(None), modes=2)
    assert result.factors[0] == pytest.approx(first_divergence(bent(None), np.arange(0, 3, 0.1)), rel=1e-6)
    assert jb.buckling(chain(force=(-1, 0, 0)), modes=2).factors.tolist() == pytest.approx([np.pi**2 / 4] * 2, rel=1e-9)

    # Timoshenko's quadratic for flexural-torsional buckling.
    fields = {"A": 20.0, "I": 1.0, "Iy": 5.0, "J": 0.3, "Cw": 0.2, "shear_centre": (0.0, 0.4)}
    polar = 6 / 20 + 0.16
    bending, twisting = np.pi**2 / 4, (0.3 + 0.2 * np.pi**2 / 4) / polar
    roots = np.sort(np.roots([1 - 0.16 / polar, -bending - twisting, bending * twisting]))
    assert jb.buckling(chain(force=(-1, 0, 0), **fields), modes=2).factors.tolist() == pytest.approx(roots, rel=1e-9)


@pytest.mark.parametrize("pull", [1.0, 1e2, 1e4, 1e6])
def test_a_taut_tie_does_not_hide_the_buckling_of_a_post(pull):
    section = jb.Section(**ROUND | {"A": 1e4, "Iy": 2.0, "J": 100.0})
    nodes = {str(i): (i, 0, 0) for i in range(13)} | {"P": (0, 1, 0)}
    members = {str(i): jb.Member(str(i), str(i + 1), section) for i in range(12)} | {"P": jb.Member("0", "P", section)}
    model = jb.Model(nodes, members, {"0": "fixed"}, [jb.NodalLoad("12", fx=pull), jb.NodalLoad("P", fy=-1)])
    assert jb.buckling(model, modes=3).factors.tolist() == pytest.approx(np.pi**2 / 4 * np.array([1, 2, 9]), rel=1e-7)


def test_vibration_with_rotary_inertia_in_a_frame_too_large_to_be_dense():
    """Rayleigh's beam on forks, whose torsion has warping inertia."""
    section = jb.Section(1.0, 400.0, 1.0, density=1.0, G=1.0, J=0.02, Iy=3.0, Cw=0.01)
    nodes = {str(i): (i / 4, 0.0, 0.0) for i in range(5)}
    members = {str(i): jb.Member(str(i), str(i + 1), section) for i in range(4)}
    model = jb.Model(nodes, members, {"0": jb.Support(("pinned", "rx")), "4": jb.Support(("uy", "uz", "rx"))})
    k = (np.pi * np.arange(1, 4)) ** 2
    squares = [k**2 / (400 + k), 3 * k**2 / (400 + 3 * k), (0.02 * k + 0.01 * k**2) / (4 + 0.01 * k)]
    result = jb.vibration(model, modes=3, rotary_inertia=True)
    assert result.omega.tolist() == pytest.approx(np.sqrt(np.sort(np.ravel(squares))[:3]), rel=1e-9)
    assert result.modes[1].displacement("2").rx == pytest.approx(1.0)


@pytest.mark.slow
def test_flutter_of_a_bent_frame():
    result = jb.stability(bent(0.8))
    expected = critical_point(bent(0.8), "flutter", result.factor, result.omega)
    assert (result.kind, result.factor, result.omega) == ("flutter", *map(pytest.approx, expected))
    # That shows a root. It is the first if no frequency is lost below it, and two are just above.
    omegas = np.linspace(0, 3 * expected[1], 61)
    counts = [real_roots(bent(0.8), share * expected[0], omegas) for share in (0, 0.25, 0.5, 0.75, 0.95, 1.02)]
    assert counts == [counts[0]] * 5 + [counts[0] - 2]


def test_equal_frequencies_are_no_flutter():
    axis = np.array([2.0, 3.0, 6.0]) / 7
    assert jb.stability(chain((0.4 * axis, axis), -axis, follower=1.0)).factor == pytest.approx(20.050953619, rel=1e-7)


def test_the_torques_of_the_papers_table():
    tip, along = chain(couple=(1, 0, 0), follower=1.0, Iy=1.44), chain(line=(0, 0, 0, 1, 0, 0), follower=1.0, Iy=1.44)
    assert (jb.stability(tip).factor, jb.stability(along).factor) == pytest.approx(
        (0.71012782503, 1.1574928994), rel=1e-7
    )


@pytest.mark.parametrize(
    ("member", "supports", "words"),
    [
        ({"section": jb.Section(1, 1, 1, G=1, J=1)}, {"A": "fixed"}, 'member "AB": a space model needs Iy'),
        ({"z_axis": (-2, 0, 0)}, {"A": "fixed"}, "z_axis is zero, or lies along the member"),
        ({"arc": 1.0}, {"A": "fixed"}, "straight members only"),
        ({}, {"A": "pinned", "B": jb.Support("uy")}, 'node "B" can move along uz'),
    ],
)
def test_bad_models(member, supports, words):
    members = {"AB": jb.Member("A", "B", **{"section": jb.Section(**ROUND)} | member)}
    with pytest.raises(jb.ModelError, match=words):
        jb.linear(jb.Model({"A": (0, 0, 0), "B": (1, 0, 0)}, members, supports))

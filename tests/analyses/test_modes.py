"""`buckling` and `vibration`."""

import cubic_elements
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from collocation import Bar
from frames import cantilever

import jaxbeam as jb


def frame(seed):
    """An arc, a foundation, a hinge, springs, a settlement, masses, and held, offset and axial loads."""
    a = np.random.default_rng(seed).uniform(0.7, 1.3, 12)
    section = jb.Section(1, 2e3, 1, density=5e-4 * a[0])
    bare = jb.Model(
        nodes={"A": (0, 0), "B": (0.2 * a[1], 1.5), "C": (2, 1.5 * a[2]), "D": (2, 0)},
        members={
            "AB": jb.Member("A", "B", section),
            "CB": jb.Member("C", "B", section, arc=1.2 * a[3], foundation=4 * a[4]),
            "DC": jb.Member("D", "C", jb.Section(1, 900, a[5]), release="end"),
        },
        supports={
            "A": jb.Support("fixed", settle={"uy": 0.02 * a[6]}),
            "D": jb.Support("roller", angle=0.2 * a[7], springs={"ux": 30, "rz": 2 * a[8]}),
        },
        masses={"C": a[9]},
    )
    loads = [
        jb.NodalLoad("C", fx=0.2, fy=-a[10], constant=True),
        jb.LineLoad("AB", qy=(-0.5, -a[11])),
        jb.LineLoad("CB", qy=-0.6, offset=(-0.3, 0)),
        jb.PointLoad("DC", Bar(bare, "DC").length / 4, fx=-1, fy=0.4, local=True, offset=(0.3, 0)),
    ]
    return jb.Model(bare.nodes, bare.members, bare.supports, loads, bare.masses)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_frame_with_every_feature_matches_cubic_elements(seed):
    factors, omega = cubic_elements.eigenvalues(frame(seed), 5)
    np.testing.assert_allclose(jb.buckling(frame(seed), modes=5).factors, factors, rtol=3e-6)
    np.testing.assert_allclose(jb.vibration(frame(seed), modes=5).omega, omega, rtol=3e-6)


def column(foundation=0.0, thrust=1.0, held=0.0, length=1.0, density=1e-8, EA=1e8):
    members = {"AB": jb.Member("A", "B", jb.Section(1, EA, 1, density=density), foundation=foundation)}
    loads = [jb.NodalLoad("B", fx=-thrust), jb.NodalLoad("B", fx=-held, constant=True)]
    return jb.Model({"A": (0, 0), "B": (length, 0)}, members, {"A": "pinned", "B": "roller"}, loads)


WAVES, S = np.pi * np.arange(1, 200), np.linspace(0, 1, 17)


@pytest.mark.parametrize(
    ("foundation", "thrust", "held"), [(0, 1, 0), (0, 1e9, -50), (4 * np.pi**4, 1e-9, 3), (1e6, 1, 0)]
)
def test_buckling_of_a_pinned_column(foundation, thrust, held):
    expected = (np.sort(WAVES**2 + foundation / WAVES**2)[:4] - held) / thrust
    np.testing.assert_allclose(jb.buckling(column(foundation, thrust, held), modes=4).factors, expected, rtol=1e-11)


def test_modes_are_sines_and_those_of_a_repeated_factor_are_independent():
    result = jb.buckling(column(), modes=4)
    for wave, mode in zip(WAVES, result.modes, strict=False):
        found, sign = mode.along("AB", S), np.sign(mode.displacement("A").rz)
        np.testing.assert_allclose([found.uy, -found.M / wave**2], [sign * np.sin(wave * S)] * 2, atol=1e-6)
        np.testing.assert_allclose(found.V, -sign * wave**3 * np.cos(wave * S), atol=1e-6 * wave**3)
    assert result.to_dict()["modes"][0]["members"]["AB"]["max"]["uy"] == pytest.approx(1, rel=1e-12)

    first, second = (m.along("AB", S) for m in jb.buckling(column(4 * np.pi**4), modes=4).modes[:2])
    shares, misfit, *_ = np.linalg.lstsq(np.sin(np.outer(S, WAVES[:2])), np.transpose([first.uy, second.uy]))
    assert misfit.max() < 1e-12
    assert abs(shares[:, 0] * WAVES[:2] ** 2 @ shares[:, 1]) < 1e-5


def test_vibration_in_bending_and_along_the_axis():
    bending, axial = np.sqrt(WAVES**4 - 5 * WAVES**2 + 20), (WAVES - np.pi / 2) * 20
    found = jb.vibration(column(20, 2, 3, density=1 / 400, EA=400), modes=6)
    np.testing.assert_allclose(found.omega, np.sort([*bending, *axial])[:6], rtol=1e-11)
    np.testing.assert_allclose(found.modes[1].along("AB", S).ux, np.sin(np.pi / 2 * S), atol=1e-6)
    figure = found.plot()
    assert figure.axes[0].get_title().startswith(f"Mode 1: omega {bending[0]:.5g}")


@pytest.mark.slow
def test_derivatives_in_a_batch_and_of_a_repeated_factor():
    def factors(x):
        return jb.buckling(column(x[0], x[1], x[2], x[3]), modes=2).factors

    def exact(x):
        waves = WAVES[:2] / x[3]
        return (waves**2 + x[0] / waves**2 - x[2]) / x[1]

    designs = np.array([[30, 2, 1, 1.1], [4 * np.pi**4, 1, 0, 1], [30, -1, 0, 1]])
    simple, repeated, pulled = jax.jit(jax.vmap(jax.jacrev(factors)))(designs)
    np.testing.assert_allclose(simple, jax.jacfwd(exact)(designs[0]), rtol=1e-7)
    np.testing.assert_allclose(repeated, [jax.jacfwd(exact)(designs[1]).mean(axis=0)] * 2, atol=1e-6)
    assert np.isnan(pulled).all()


@pytest.mark.slow
def test_second_derivatives_need_the_change_of_the_mode():
    def omega(x):
        model = jb.Model(
            {"A": (0, 0), "B": (1, 0)},
            {"AB": jb.Member("A", "B", jb.Section(1, 1e4, 1, density=1e-4))},
            {"A": "fixed"},
            [jb.LineLoad("AB", qx=-x[0])],
            {"B": x[1]},
        )
        return jb.vibration(model).omega[0]

    x, direction = jnp.array([3.0, 0.2]), jnp.array([1.0, 0.1])
    slope, bend = jax.jit(lambda x: jax.jvp(lambda x: jax.grad(omega)(x) @ direction, (x,), (direction,)))(x)
    before, at, after = (omega(x + h * direction) for h in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose([slope, bend], [(after - before) / 2e-3, (after - 2 * at + before) / 1e-6], rtol=1e-5)


@pytest.mark.slow
def test_a_mode_that_moves_nothing_but_the_start_of_a_member():
    supports = {"A": "fixed", "B": jb.Support(springs={"uy": 1e-3})}
    members = {"BA": jb.Member("B", "A", jb.Section(1, 1e8, 1), release=("start", "end"))}
    result = jb.buckling(jb.Model({"A": (0, 0), "B": (1, 0)}, members, supports, [jb.NodalLoad("B", fx=-1)]))
    assert result.factors[0] == pytest.approx(1e-3, rel=1e-11)


@pytest.mark.slow
def test_models_without_an_answer():
    with pytest.raises(jb.AnalysisError, match="cannot buckle"):
        jb.buckling(column(thrust=-1), modes=4)
    with pytest.raises(jb.AnalysisError, match="cannot buckle"):
        jb.buckling(cantilever(fx=-0.8, fy=0.6, tip=(0.6, 0.8)))
    with pytest.raises(jb.AnalysisError, match="constant loads alone"):
        jb.buckling(column(thrust=0, held=10), modes=4)
    with pytest.raises(jb.AnalysisError, match=f"load factor {np.pi**2 / 10:.6g} on all loads"):
        jb.vibration(column(thrust=0, held=10), modes=6)
    with pytest.raises(jb.ModelError, match="no mass"):
        jb.vibration(cantilever())
    with pytest.raises(jb.ModelError, match="modes must be a whole number"):
        jb.vibration(column(), modes=0)
    beck = eqx.tree_at(lambda m: m.loads, cantilever(), (jb.NodalLoad("B", fx=-1, follower=1),))
    with pytest.raises(jb.ModelError, match='load 1 on node "B": buckling cannot honour a follower'):
        jb.buckling(beck)


@pytest.mark.slow
def test_a_point_mass_has_two_modes_and_none_above_the_buckling_load():
    def carrying(fx):
        model = cantilever(fx=fx, EA=100)
        return jb.Model(model.nodes, model.members, model.supports, model.loads, {"B": 1.0})

    with pytest.raises(jb.AnalysisError, match="only 2 vibration modes"):
        jb.vibration(carrying(0), modes=3)
    with pytest.raises(jb.AnalysisError, match=f"load factor {np.pi**2 / 12:.6g}"):
        jb.vibration(carrying(-3), modes=3)

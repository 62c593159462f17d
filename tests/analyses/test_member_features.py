"""Temperature, shear, tapers, semi-rigid joints, two-parameter foundations, gravity and projected loads."""

import dataclasses

import collocation
import jax
import numpy as np
import pytest
from frames import engineered
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxbeam as jb


@pytest.mark.parametrize(
    ("analysis", "gain", "atol"),
    [
        pytest.param(jb.linear, 0, 2e-9, marks=pytest.mark.slow),
        (jb.second_order, 1, 2e-9),
        (jb.large_displacement, None, 1e-7),
    ],
)
def test_a_frame_with_all_of_them_matches_collocation(analysis, gain, atol):
    collocation.Solution(engineered(), steps=3, gain=gain).assert_matches(analysis(engineered()), atol)


def bar(section, loads=(), tip=None, root="fixed", length=1.0, dimension=2, **fields):
    nodes = {"A": (0.0,) * dimension, "B": (length, *[0.0] * (dimension - 1))}
    return jb.Model(
        nodes, {"AB": jb.Member("A", "B", section, **fields)}, {"A": root} | ({"B": tip} if tip else {}), loads
    )


def test_a_gradient_that_rises_along_a_cantilever_and_its_derivatives():
    def tip(depth, rise):
        section = jb.Section.rectangle(0.2, depth, E=3e7, expansion=1.2e-5)
        return jb.linear(bar(section, [jb.Temperature("AB", difference=(0, rise))], length=6.0)).displacement("B").uy

    value, slopes = jax.jit(jax.value_and_grad(tip, (0, 1)))(0.4, 20.0)
    np.testing.assert_allclose([value, *slopes], [-0.0036, 0.0036 / 0.4, -0.0036 / 20], rtol=1e-12)


def test_a_post_on_a_spring_at_mid_height():
    stiff = jb.Section(1, 1e10, 1e8)
    members = {"AB": jb.Member("A", "B", stiff), "BC": jb.Member("B", "C", stiff, springs={"start": 1})}
    model = jb.Model({"A": (0, 0), "B": (0, 0.5), "C": (0, 1)}, members, {"A": "fixed"}, [jb.NodalLoad("C", fx=2)])
    assert -jb.large_displacement(model).displacement("C").rz == pytest.approx(0.739085133, abs=1e-7)


def test_a_column_that_shears_buckles_as_haringx_says():
    shear = 20.0
    model = bar(jb.Section(1, 1e8, 1, G=0.4, As=shear / 0.4), [jb.NodalLoad("B", fx=-1)])
    euler = (np.array([1, 3, 5]) * np.pi / 2) ** 2
    expected = shear / 2 * (np.sqrt(1 + 4 * euler / shear) - 1)
    np.testing.assert_allclose(jb.buckling(model, modes=3).factors, expected, rtol=1e-10)


@pytest.mark.slow
def test_the_two_discretisations_agree():
    """`buckling` counts on the exact element, and `stability` takes the polynomial one."""
    assert jb.stability(engineered()).factor == pytest.approx(float(jb.buckling(engineered()).factors[0]), rel=1e-8)


@pytest.mark.slow
def test_closed_forms_of_buckling_and_vibration():
    # A column with I ∝ (1 + x)⁴ on a two-parameter foundation has no closed form, so each has its own.
    pinned = {"root": "pinned", "tip": "roller", "loads": [jb.NodalLoad("B", fx=-1)]}
    cone = bar(jb.Section.circle(jb.Taper(1, 2), E=64 / np.pi), **pinned)
    assert jb.buckling(cone).factors[0] == pytest.approx(4 * np.pi**2, rel=1e-10)
    bedded = bar(jb.Section(1, 1e8, 1), foundation=50, foundation_shear=7, **pinned)
    assert jb.buckling(bedded).factors[0] == pytest.approx(np.pi**2 + 7 + 50 / np.pi**2, rel=1e-10)
    sprung = bar(jb.Section(1, 1e8, 1), [jb.NodalLoad("B", fx=-1)], springs={"start": 2})
    assert jb.buckling(sprung).factors[0] == pytest.approx(brentq(lambda u: u * np.tan(u) - 2, 0, 1.5) ** 2, rel=1e-10)

    # Timoshenko's beam: (S k² − m ω²)(EI k² + S − J ω²) = S² k².
    deep = bar(jb.Section(1, 400, 1, G=1, As=60, density=1 / 400), root="pinned", tip="pinned")
    k = np.pi**2
    assert jb.vibration(deep).omega[0] ** 2 == pytest.approx(k**2 / (1 + k / 60), rel=1e-10)
    expected = np.roots([1 / 400, -(k + 60 + 60 * k / 400), 60 * k**2]).min()
    assert jb.vibration(deep, rotary_inertia=True).omega[0] ** 2 == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_vibration_about_the_deflected_frame_is_that_of_its_flexibility():
    model = engineered()
    members = {
        n: dataclasses.replace(m, section=dataclasses.replace(m.section, density=0.0)) for n, m in model.members.items()
    }
    model = dataclasses.replace(model, members=members)

    def moved(push):
        pushed = dataclasses.replace(model, loads=[*model.loads, jb.NodalLoad("C", fx=push[0], fy=push[1])])
        return np.array(jb.large_displacement(pushed, tolerance=1e-12).displacement("C")[:2])

    flexibility = np.array([(moved(h) - moved(-h)) / 2e-4 for h in 1e-4 * np.eye(2)])
    expected = (0.3 * np.linalg.eigvalsh(flexibility)[::-1]) ** -0.5
    np.testing.assert_allclose(jb.vibration(model, modes=2, about="deflected").omega, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "number",
    [
        lambda model: jb.second_order(model).members["CB"].max.M,
        lambda model: jb.large_displacement(model, tolerance=1e-12).reaction("A").mz,
        lambda model: jb.vibration(model).omega[0],
        lambda model: jb.stability(model).factor,
        lambda model: jb.equilibrium_path(model, until={"node": "B", "dof": "ux", "value": 0.3}).final.factor,
    ],
    ids=["second_order", "large_displacement", "vibration", "stability", "path"],
)
def test_derivatives(number):
    function = jax.jit(jax.value_and_grad(lambda x: number(engineered(x))))
    assert function(1.0)[1] == pytest.approx(float(function(1.0001)[0] - function(0.9999)[0]) / 2e-4, rel=2e-6)


def test_a_cantilever_in_space_by_virtual_work():
    sizes = {"A": (5, 3), "I": (4, 1.5, 1), "Iy": (2, 1), "J": (3, 1), "As": (9, 4), "Asz": (7, 5), "depth": (0.5, 0.3)}
    section = jb.Section(E=2, G=0.8, density=0.1, expansion=0.01, **{key: jb.Taper(*own) for key, own in sizes.items()})
    loads = [jb.NodalLoad("B", fy=1, fz=2, mx=3), jb.Gravity(gx=4), jb.Temperature("AB", uniform=5, difference=(0, 6))]
    state = jb.linear(bar(section, loads, dimension=3, springs={"start": 7}))
    A, I, Iy, J, As, Asz, depth = (
        np.polynomial.Polynomial.fit(np.linspace(0, 1, len(v)), v, len(v) - 1) for v in sizes.values()
    )

    def integral(function):
        return quad(function, 0, 1, epsabs=1e-13)[0]

    expected = [
        0.05 + integral(lambda x: 0.4 * (A.integ()(1) - A.integ()(x)) / (2 * A(x))),
        1 / 7 + integral(lambda x: (1 - x) ** 2 / (2 * I(x)) + 1 / (0.8 * As(x)) - 0.06 * x * (1 - x) / depth(x)),
        2 / 7 + 2 * integral(lambda x: (1 - x) ** 2 / (2 * Iy(x)) + 1 / (0.8 * Asz(x))),
        integral(lambda x: 3 / (0.8 * J(x))),
    ]
    np.testing.assert_allclose(state.displacement("B")[:4], expected, rtol=1e-7)
    np.testing.assert_allclose(state.along("AB", 0.25)[1:6], [-1, 2, 3, -1.5, 0.75], rtol=1e-6)


@pytest.mark.slow
def test_a_semi_rigid_joint_in_space_is_a_short_soft_member():
    def factor(gap):
        section = jb.Section(1, 1e5, 3, G=1, J=0.5, Iy=1)
        nodes = {"A": (0, 0, 0), "B": (1, 0, 0), "C": (1, 0, 1)}
        members = {"AB": jb.Member("A", "B", section), "BC": jb.Member("B", "C", section, springs={"start": 2})}
        if gap:
            soft = dataclasses.replace(section, I=2 * gap, Iy=2 * gap)
            nodes["D"], members["BD"], members["BC"] = (
                (1, 0, gap),
                jb.Member("B", "D", soft),
                jb.Member("D", "C", section),
            )
        return float(
            jb.buckling(jb.Model(nodes, members, {"A": "fixed"}, [jb.NodalLoad("C", fx=-1, fy=0.3)])).factors[0]
        )

    assert factor(0) == pytest.approx(2 * factor(1e-3) - factor(2e-3), rel=1e-5)


@pytest.mark.slow
def test_first_order_collapse_feels_them_in_its_events_only():
    section = jb.Section(1, 1e4, 1, Mp=1, G=1, As=30, expansion=0.01, depth=0.1)
    loads = [jb.LineLoad("AB", qy=-1), jb.Temperature("AB", difference=-1, constant=True)]
    result = jb.collapse(bar(section, loads, tip="roller", springs={"start": 10}))
    # The root's moment closes the turn that the load and the heat would give a simple span.
    flexibility = 1 / 3 + 1 / 30 + 1 / 10
    sagging = brentq(lambda q: (q / 2 - (q / 24 + 0.05) / flexibility) ** 2 / (2 * q) - 1, 5, 20)
    assert result.events[0].factor == pytest.approx(min(24 * (flexibility - 0.05), sagging), rel=1e-10)
    assert result.factor == pytest.approx(6 + 4 * 2**0.5, rel=1e-10)


PLAIN = jb.Section(1, 1, 1)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bar(PLAIN, [jb.Gravity(gy=-1)]), 'member "AB" has no density'),
        (lambda: bar(PLAIN, [jb.Temperature("AB", uniform=1)]), "needs the section's expansion"),
        (lambda: bar(jb.Section(1, 1, 1, expansion=1), [jb.Temperature("AB", difference=1)]), "section's depth"),
        (lambda: bar(jb.Section(1, 1, 1, As=1)), "needs the shear modulus"),
        (lambda: bar(jb.Section(1, 1, jb.Taper(1, 0.01, 8))), "I must be positive all along its taper"),
        (lambda: bar(jb.Section(jb.Taper(1, 2), 1, 1)), "E cannot taper"),
        (lambda: jb.Taper(1), "2 to 5 values"),
        (lambda: bar(jb.Section.i_beam(jb.Taper(1, 2), 1, 0.1, 0.1, E=1, G=1), dimension=3), "taper of Cw"),
        (lambda: bar(PLAIN, springs={"start": 0}), "mechanism"),
        (lambda: bar(PLAIN, springs={"start": 1}, release="start"), "both released and on a spring"),
        (lambda: bar(PLAIN, springs={"root": 1}), 'unknown end "root"'),
        (lambda: bar(PLAIN, tensionless=True), "needs a foundation"),
        (lambda: bar(PLAIN, [jb.LineLoad("AB", qy=1, projected=True, local=True)]), "a projected load is dead"),
        (lambda: bar(PLAIN, [jb.LineLoad("AB", qy=1, projected=True)], arc=4), "turns back"),
        (lambda: bar(PLAIN, tip=jb.Support(one_way="uy")), 'unknown direction "uy"'),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.linear(make())

"""The direct stiffness method, against closed forms and against the methods that take any member."""

import dataclasses

import jax
import numpy as np
import pytest
from frames import building, by_the_general_method, portal, with_tapers_and_foundations
from scipy.special import ive

import jaxbeam as jb
from jaxbeam import limits
from jaxbeam.elements.prismatic.flexure import continued_fraction
from jaxbeam.runtime import compiling
from jaxbeam.solvers import direct_modes

TINY = 1e-14


def assert_alike(found, expected, tolerance, fields=slice(None)):
    extremes = found.extremes[:, fields], expected.extremes[:, fields]
    for a, b in ((found.node_displacements, expected.node_displacements), extremes):
        size = abs(np.asarray(b)).max(axis=-1, keepdims=True) + 1e-3 * abs(b).max()
        np.testing.assert_allclose(a / size, b / size, atol=tolerance)


def assert_linear(model, tolerance, fields=slice(None)):
    """Under such loads second-order theory is linear."""
    found, expected = jb.linear(model), jb.second_order(by_the_general_method(model))
    assert_alike(found, expected, tolerance, fields)
    np.testing.assert_allclose(found.node_reactions, expected.node_reactions, atol=tolerance * TINY)


@pytest.mark.parametrize("count", [2, 10, 24])
def test_the_continued_fraction_is_a_ratio_of_bessel_functions(count):
    x, n = np.geomspace(1e-2, 1e6, 60), np.arange(count)[:, None]
    found = compiling.compiled(lambda square: continued_fraction(square, count))(np.append(x**2, -1.0))
    np.testing.assert_allclose(found[:, :-1], x * ive(n - 0.5, x) / ive(n + 0.5, x), rtol=1e-12)
    assert found[0, -1] == pytest.approx(1 / np.tan(1), rel=1e-14)


@pytest.mark.parametrize(
    ("dimension", "Cw", "tolerance"),
    [(2, None, 1e-11), (3, None, 1e-8), pytest.param(3, 0.004, 2e-6, marks=pytest.mark.slow)],
)
def test_every_feature_in_linear_theory(dimension, Cw, tolerance):
    assert_linear(portal(dimension, TINY, Cw=Cw), tolerance)


def test_tapers_and_foundations_in_linear_theory():
    """The pressure is left out: with no `Cw`, the thin-walled element has no curvature of twist to put in a layer's."""
    assert_linear(with_tapers_and_foundations(portal(3, TINY, Cw=None, inside=False)), 1e-7, slice(-1))


def test_tapers_and_foundations_mean_in_space_what_they_do_in_a_plane():
    flat, solid = (with_tapers_and_foundations(portal(n, 0.1, flat=True, Cw=None, inside=False)) for n in (2, 3))
    for analysis in (jb.linear, jb.second_order):
        expected, found = analysis(flat), analysis(solid)
        for field in expected.kinds.values._fields:
            values = (getattr(state.along("AB", np.linspace(0, 1, 5)), field) for state in (found, expected))
            np.testing.assert_allclose(*values, rtol=1e-6, atol=1e-9)
        assert pytest.approx(float(expected.members["BC"].max.M), rel=1e-7) == found.members["BC"].max.M


def test_the_influence_line_of_a_member_that_varies_is_its_response():
    model = with_tapers_and_foundations(portal(3, 0.0, Cw=None, inside=False))
    line = jb.influence(model, of={"member": "BC", "at": 0.7, "value": "V"}, path=["BC"], direction=(0.2, -1, 0.3))
    for at in (0.6, 0.9):
        loaded = dataclasses.replace(model, loads=[jb.PointLoad("BC", at, fx=0.2, fy=-1, fz=0.3)])
        assert line.at(at) == pytest.approx(float(jb.linear(loaded).along("BC", 0.7).V), rel=1e-7)


@pytest.mark.parametrize(("analysis", "key"), [(jb.buckling, "factors"), (jb.vibration, "omega")])
@pytest.mark.parametrize("varies", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_feature_in_the_modes(analysis, key, varies):
    model = (
        with_tapers_and_foundations(portal(3, 0.1, Cw=None, inside=False)) if varies else portal(3, 0.3, inside=False)
    )
    found, expected = (analysis(each, modes=3) for each in (model, by_the_general_method(model)))
    np.testing.assert_allclose(getattr(found, key), getattr(expected, key), rtol=1e-7)
    np.testing.assert_allclose(found.modes[0].node_displacements, expected.modes[0].node_displacements, atol=1e-4)


@pytest.mark.parametrize("Cw", [1e-8, 1e-4, 0.1, 1e4])
def test_warping_torsion_under_a_torque_within_the_span_is_exact(Cw):
    """A beam on forks, whose twist has a kink that warping rounds off."""
    section, k, x = jb.Section(1, 1, 1, G=1, J=1, Iy=1, Cw=Cw), Cw**-0.5, np.array([0.1, 0.299, 0.3])
    supports = {"A": jb.Support(["ux", "uy", "uz", "rx"]), "B": jb.Support(["uy", "uz", "rx"])}
    model = jb.Model(
        {"A": (0, 0, 0), "B": (1, 0, 0)},
        {"AB": jb.Member("A", "B", section)},
        supports,
        [jb.PointLoad("AB", 0.3, mx=1)],
    )
    bimoment = np.exp(k * (x - 0.3)) * np.expm1(-2 * k * x) * np.expm1(-1.4 * k) / -np.expm1(-2 * k) / (2 * k)
    found = jb.linear(model).along("AB", x)
    assert pytest.approx(bimoment, rel=1e-9, abs=1e-10 * bimoment.max()) == found.B
    assert found.rx == pytest.approx(0.7 * x - bimoment, rel=1e-8)


def test_a_wide_frame_in_any_order_has_the_answer_of_its_plane():
    """With a wind on each of its frames, a building sways as one of them does."""
    flat, solid = building(4, 5), building(4, 5, 3)
    loads = [load for load in solid.loads[:-1] if load.member[7] == load.member[17]]
    loads += [jb.NodalLoad(str((4, 5, z)), fx=0.05) for z in range(4)]
    names = np.random.default_rng(0).permutation(list(solid.nodes)).tolist()
    solid = dataclasses.replace(solid, nodes={name: solid.nodes[name] for name in names}, loads=loads)
    for analysis in (jb.linear, jb.second_order):
        expected = analysis(by_the_general_method(flat)).displacement("(4, 5)").ux
        assert analysis(solid).displacement("(4, 5, 2)").ux == pytest.approx(float(expected), rel=1e-9)


def posts(count, lengths=1.0):
    """Square cantilevers side by side."""
    heights = np.broadcast_to(lengths, count)
    nodes = {f"{end}{i}": (i, height * (end == "T"), 0) for i, height in enumerate(heights) for end in "FT"}
    members = {
        str(i): jb.Member(f"F{i}", f"T{i}", jb.Section(1, 1e6, 1, G=1, J=9, Iy=1, density=1e-6)) for i in range(count)
    }
    return jb.Model(
        nodes, members, {f"F{i}": "fixed" for i in range(count)}, [jb.NodalLoad(f"T{i}", fy=-1) for i in range(count)]
    )


def test_repeated_and_clustered_modes_are_all_found():
    assert jb.buckling(posts(3), modes=8).factors == pytest.approx(np.pi**2 / 4 * np.repeat([1, 9], [6, 2]), rel=1e-9)
    lengths = 1 + 1e-4 * np.arange(40)
    expected = np.repeat(np.pi**2 / 4 / lengths[::-1] ** 2, 2)[:5]
    assert jb.buckling(posts(40, lengths), modes=5).factors == pytest.approx(expected, rel=1e-8)


def test_the_count_finds_out_a_search_that_skips_a_mode(monkeypatch):
    search = direct_modes.lobpcg

    def skipping(products, precondition, forces, count, *more, **options):
        pairs = search(products, precondition, forces, count + 1, *more, **options)
        return pairs._replace(values=jax.numpy.roll(pairs.values, -1), vectors=jax.numpy.roll(pairs.vectors, -1, 0))

    monkeypatch.setattr(direct_modes, "lobpcg", skipping)
    monkeypatch.setenv("JAXBEAM_NO_CACHE", "1")
    compiling.forget()
    with pytest.raises(jb.AnalysisError, match="no convergence"):
        jb.buckling(dataclasses.replace(portal(3, Cw=None, inside=False), masses={}))
    compiling.forget()


def test_a_thin_tie_in_tension_does_not_hide_the_buckling_of_a_strut():
    def braced(dimension):
        strut, tie = (jb.Section(1, A, I, G=1, J=1e3 * I, Iy=1e3 * I) for A, I in ((1e4, 1), (1e3, 1e-5)))
        nodes = {name: point[:dimension] for name, point in zip("ABC", [(0, 0, 0), (1, 0, 0), (0, 1, 0)], strict=True)}
        members = {"AB": jb.Member("A", "B", strut), "CB": jb.Member("C", "B", tie)}
        return jb.Model(nodes, members, {"A": "fixed", "C": "fixed"}, [jb.NodalLoad("B", fy=-1)])

    expected = np.array(jb.buckling(braced(2), max_intervals=512).factors)
    assert jb.buckling(braced(3)).factors == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("stiffer", [1e4, 1e8, 1e10])
def test_a_stiff_arm_has_its_forces(stiffer):
    def section(E):
        return jb.Section(E, 0.01, 2e-4, G=0.4 * E, Iy=5e-5, J=3e-5)

    members = {"AB": jb.Member("A", "B", section(2e8)), "BC": jb.Member("B", "C", section(2e8 * stiffer))}
    model = jb.Model(
        {"A": (0, 0, 0), "B": (4, 0, 0), "C": (4.1, 0, 0.2)}, members, {"A": "fixed"}, [jb.NodalLoad("C", fy=-1)]
    )
    state = jb.linear(model)
    assert state.reaction("A")[:6] == pytest.approx((0, 1, 0, -0.2, 0, 4.1), abs=1e-8)
    assert pytest.approx(1, rel=1e-8) == abs(np.hypot(*state.members["BC"].start[1:3]))


def test_combinations_by_superposition_are_those_solved_whole():
    model = portal(3)
    loads = [dataclasses.replace(load, case=str(i % 3)) for i, load in enumerate(model.loads)]
    supports = model.supports | {"D": dataclasses.replace(model.supports["D"], case="ground")}
    factors = {"all": {"0": 1.2, "1": -0.5, "2": 1.0, "ground": 3.0}, "one": {"1": 2.0}}
    model = dataclasses.replace(
        model, loads=[*loads, jb.Gravity(gy=-2, case="0")], supports=supports, combinations=factors
    )
    results = jb.combinations(model, jb.linear)
    for name in factors:
        whole = jb.linear(model.combined(name))
        assert_alike(results[name], whole, 1e-7)
        np.testing.assert_allclose(results[name].node_reactions, whole.node_reactions, atol=1e-9)
        np.testing.assert_allclose(results[name].frame.numbers, whole.frame.numbers)


def test_a_model_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 10**6)
    for model in (building(4, 5, 3), by_the_general_method(building(4, 5, 3))):
        with pytest.raises(jb.ModelError, match=r"255 .*about [\d.]+ GB, and this machine has"):
            jb.second_order(model)


@pytest.mark.parametrize(
    "analysis", ["linear", *(pytest.param(name, marks=pytest.mark.slow) for name in ("second_order", "buckling"))]
)
def test_the_gradient_with_every_feature(analysis):
    varying = with_tapers_and_foundations(portal(3, Cw=None, inside=False))
    leaves, tree = jax.tree.flatten(varying if analysis == "linear" else portal(3, 0.3))
    direction = np.array(leaves) * np.random.default_rng(0).uniform(-1, 1, len(leaves))

    def answer(step):
        result = getattr(jb, analysis)(tree.unflatten([a + step * b for a, b in zip(leaves, direction, strict=True)]))
        if analysis == "buckling":
            return result.factors[0] + result.modes[0].displacement("C").ux
        return result.along("BC", 0.8).B + result.displacement("C").uz

    values = np.array([answer(step) for step in (-2e-4, -1e-4, 1e-4, 2e-4)])
    assert jax.grad(answer)(0.0) == pytest.approx(values @ [1, -8, 8, -1] / 12e-4, rel=2e-5)

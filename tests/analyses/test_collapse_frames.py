"""Beams and frames against a linear programme, and against small load steps."""

import jax
import numpy as np
import pytest
from limit_analysis import Incremental, collapse_factor, leaning_frame, random_beam, random_frame

import jaxbeam as jb

MODELS = {
    "five spans": lambda numbers: random_beam(4, iter(numbers), spans=5),
    "three bays and four storeys": lambda numbers: random_frame(3, iter(numbers), bays=3, storeys=4),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_factor_is_that_of_the_static_theorem(name):
    designs = np.random.default_rng(0).random((40, 400))
    results = [jb.collapse(MODELS[name](numbers.tolist())) for numbers in designs]
    # The longest histories are the likeliest to go wrong.
    for i in np.argsort([-int(result.trace.taken) for result in results])[:5]:
        assert results[i].factor == pytest.approx(collapse_factor(MODELS[name](designs[i].tolist())), rel=1e-9)


@pytest.mark.parametrize("build", [lambda x: random_frame(3, x, 3, 4), lambda x: leaning_frame(x, 2, 2, 0.01)])
def test_a_wide_batch_has_the_events_of_single_designs(build):
    """It loops over the hinges in use, with a factorisation of its own."""
    designs = np.random.default_rng(1).random((16, 400))
    batch = jax.vmap(lambda numbers: jb.collapse(build(iter(numbers))))(designs)
    assert (batch.status == jb.Status.OK).all()
    for i in np.argsort(-batch.trace.taken)[:3]:
        alone = jb.collapse(model := build(iter(designs[i].tolist())))
        assert batch.factor[i] == pytest.approx(collapse_factor(model), rel=1e-8)
        events = slice(len(alone.events))
        np.testing.assert_allclose(batch.events.factor[i, events], alone.events.factor[events], rtol=1e-6)
        np.testing.assert_allclose(batch.events.x[i, events], alone.events.x[events], atol=1e-3)


def two_bays(wind=(0.0, 0.0, 0.0), gravity=0.0, couple=0.0, Mp=(50.0, 60.0, 70.0, 500.0), A=0.01, width=6.0):
    nodes = {f"{level}{i}": (width * i, y) for i in range(3) for level, y in (("foot", 0.0), ("top", 4.0))}
    members = {f"post{i}": jb.Member(f"foot{i}", f"top{i}", jb.Section(2e8, A, 1e-4, Mp=Mp[i])) for i in range(3)}
    beam = jb.Section(2e8, A, 2e-4, Mp=Mp[3])
    members |= {"left": jb.Member("top0", "top1", beam), "right": jb.Member("top2", "top1", beam)}
    loads = [jb.LineLoad(f"post{i}", qx=q) for i, q in enumerate(wind)]
    loads += [jb.LineLoad("left", qy=(0.0, -gravity)), jb.NodalLoad("top1", fx=-0.3 * sum(wind), mz=couple)]
    return jb.Model(nodes, members, {f"foot{i}": "pinned" for i in range(3)}, loads)


TRAVELLING = {"wind": (1.0, 0.2, 0.1), "gravity": 6.0, "Mp": (50.0, 60.0, 40.0, 45.0)}


@pytest.mark.slow
def test_the_history_is_the_limit_of_small_steps():
    model = two_bays(**TRAVELLING)
    result, steps = jb.collapse(model), Incremental(model, sections=600)
    assert abs(result.events[-1].hinges.at - result.events.at[result.events.forms]).max() > 0.05
    for event in result.events:
        steps.go(0.0, event.factor * (1 - 1e-8), steps=1500)
        moments = [steps.statics.section(name, 1.0)[2] @ steps.forces() for name in model.members]
        np.testing.assert_allclose([event.state.along(name, 1.0).M for name in model.members], moments, atol=5e-3)
        assert abs(event.hinges.rotation).sum() == pytest.approx(abs(steps.rotations).sum(), rel=2e-4, abs=1e-9)


@pytest.mark.slow
def test_a_mechanism_that_needs_its_hinges_in_line_is_approached_with_no_last_event():
    """The beam of a Z crosses the line between its pins at midspan, where statics alone gives M = q L² / 16."""
    weak, strong = jb.Section(2e8, 0.01, 1e-4, Mp=100.0), jb.Section(2e8, 0.01, 1e-4, Mp=900.0)
    model = jb.Model(
        nodes={"A": (0.0, 0.0), "B": (0.0, 1.0), "C": (4.0, 1.0), "D": (4.0, 2.0)},
        members={"AB": jb.Member("A", "B", strong), "BC": jb.Member("B", "C", weak), "CD": jb.Member("C", "D", strong)},
        supports={"A": "pinned", "D": "pinned"},
        loads=[jb.LineLoad("BC", qy=(0.0, -1.0))],
    )
    result = jb.collapse(model)
    (event,), (hinge,) = result.events, result.mechanism
    assert (result.factor, hinge.x) == pytest.approx((100.0, 2.0), rel=1e-9)
    assert event.factor < 99 and event.x > 2.1


def test_a_joint_turns_only_under_a_couple():
    strong = (500.0, 100.0, 500.0, 100.0)
    assert jb.collapse(two_bays(couple=1.0, Mp=strong)).factor == pytest.approx(300.0, rel=1e-12)
    # A post that is nearly a pin yields early, and then all three ends at the joint are at or near yield.
    model = two_bays(gravity=1.0, Mp=(500.0, 1e-7, 500.0, 100.0))
    assert jb.collapse(model).factor == pytest.approx(collapse_factor(model), rel=1e-8)


@pytest.mark.parametrize("A", [1e-4, 1e8])
def test_axial_stiffness_does_not_move_the_factor(A):
    expected = collapse_factor(two_bays(**TRAVELLING))
    assert jb.collapse(two_bays(**TRAVELLING, A=A)).factor == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_derivatives_of_the_events_after_a_hinge_has_travelled():
    def outputs(t):
        model = two_bays((1.0 + t, 0.2, 0.1), 6.0 - t, t, (50.0 + 9 * t, 60.0, 40.0, 45.0), 0.01 + t / 50, 6.0 + t)
        result = jb.collapse(model)
        return jax.numpy.append(result.events.factor[:3], jax.numpy.stack([result.factor, result.events[2].x]))

    differences = (outputs(1e-5) - outputs(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(0.0), differences, rtol=1e-6)


@pytest.mark.slow
def test_frames_that_are_out_of_plumb_reach_the_static_theorem():
    random = np.random.default_rng(0)
    designs, leans = random.random((150, 200)), np.where(np.arange(150) % 2, 0.4, 10 ** random.uniform(-3, -0.4, 150))
    models = [leaning_frame(iter(x.tolist()), 2, 2, float(lean)) for x, lean in zip(designs, leans, strict=True)]
    results = [jb.collapse(model) for model in models]
    for i in np.argsort([-int(result.trace.taken) for result in results])[:5]:
        assert results[i].factor == pytest.approx(collapse_factor(models[i]), rel=3e-7)


def test_a_hinge_that_is_about_to_reach_the_head_of_a_column_makes_no_mechanism_yet():
    random = np.random.default_rng(2026)
    model = leaning_frame(iter(random.random((8839, 200))[-1].tolist()), 2, 2, 0.01093619934099852)
    assert jb.collapse(model).factor == pytest.approx(collapse_factor(model), rel=1e-8)


def test_a_mechanism_that_is_approached_with_leads_is_recognised():
    """Few leaning frames end so. The skipped numbers lead to one of them."""
    random = np.random.default_rng(5)
    random.random(3000 + 1200 * 1000 + 159 * 200)
    model = leaning_frame(iter(random.random(200).tolist()), 2, 2, 0.4)
    result = jb.collapse(model)
    assert result.trace.taken < 200 and result.factor == pytest.approx(collapse_factor(model), rel=3e-7)


def symmetric_portal(Mp, area=0.01):
    """The columns are the weaker, so their heads yield together, and the frame could then sway at no cost."""
    post, beam = jb.Section(2e8, area, 5e-4, Mp=Mp), jb.Section(2e8, 0.01, 5e-4, Mp=900)
    return jb.Model(
        nodes={"A": (0, 0), "B": (0, 5), "C": (20, 5), "D": (20, 0)},
        members={"AB": jb.Member("A", "B", post), "BC": jb.Member("B", "C", beam), "DC": jb.Member("D", "C", post)},
        supports={"A": "pinned", "D": "pinned"},
        loads=[jb.LineLoad("BC", qy=-10)],
    )


@pytest.mark.parametrize("area", [0.01, pytest.param(jb.Taper(0.01, 0.01), marks=pytest.mark.slow)], ids=str)
def test_hinges_that_form_together_leave_a_symmetric_frame_symmetric(area):
    """A taper, even a level one, takes the incremental solver."""
    result = jb.collapse(symmetric_portal(500, area))
    assert result.factor == pytest.approx(8 * (500 + 900) / (10 * 20**2), rel=1e-8)
    first, second, *_ = result.events
    assert {first.member, second.member} == {"AB", "DC"} and first.factor == pytest.approx(second.factor, rel=1e-7)
    left, right = (np.array(result.state.displacement(node)) for node in "BC")
    np.testing.assert_allclose(left, right * [-1, 1, -1], atol=1e-7)


@pytest.mark.slow
def test_the_derivative_of_the_least_deflections():
    """With the end moments known, the beam sags as a simple span does, and the columns shorten."""

    def exact(Mp):
        q = 8 * (Mp + 900) / 20**2
        return -(5 * q * 20**4 / 384 - Mp * 20**2 / 8) / 1e5 - 10 * q * 5 / 2e6

    found = jax.value_and_grad(lambda Mp: jb.collapse(symmetric_portal(Mp)).state.along("BC", 10.0).uy)(500.0)
    assert found == pytest.approx((exact(500), exact(501) - exact(500)), rel=1e-7)

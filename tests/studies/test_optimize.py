"""Problems with known answers. Those of structures are in the notebook on design, which `test_notebooks` checks."""

import frames
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import jaxbeam as jb


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("start", [[-1.2, 1], [1, 1], [0] * 20])
def test_rosenbrock(start):
    best = jb.optimize(rosenbrock, np.array(start))
    assert best.status == "converged"
    np.testing.assert_allclose(best.x, 1, rtol=1e-6)
    assert best.history[0].value == pytest.approx(float(rosenbrock(np.array(start))))
    assert best.history.value[-1] == best.value
    assert len(best.history) == len(best.history.violation)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.01), optax.lbfgs()], ids=["default", "adam", "lbfgs"])
def test_problem_71_of_hock_and_schittkowski(optimizer):
    best = jb.optimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        np.array([1, 5, 5, 1]),
        bounds=(1, 5),
        inequalities=lambda x: 25 - x.prod(),
        equalities=[lambda x: {"sphere": x @ x - 40}],
        optimizer=optimizer,
    )
    assert (best.status, best.value) == (jb.Stop.CONVERGED, pytest.approx(17.0140173, rel=1e-7))
    assert best.violation < 2e-6
    assert all(1 <= step.x.min() <= step.x.max() <= 5 for step in best.history)


def test_any_pytree_in_any_units():
    def misfit(x):
        return 1e-12 * ((x["section"].E / 2e11 - 1) ** 2 + (x["section"].I / 3e-7 - 1) ** 2 + (x["at"][1] - 5) ** 2)

    start = {"section": jb.Section(E=7e10, A=1, I=1e-5), "at": [2, 0]}
    best = jb.optimize(misfit, start, bounds=(0, {"section": None, "at": [None, 4]}))
    assert jax.tree.leaves(best.x) == pytest.approx([2, 4, 2e11, 1, 3e-7], rel=1e-6)


@pytest.mark.parametrize("gather", [lambda margins: margins, jnp.max], ids=["smooth", "kinked"])
def test_a_linear_programme(gather):
    random = np.random.default_rng(1)
    matrix, cost = random.uniform(0, 1, (30, 6)) ** 3, random.uniform(1, 2, 6)
    best = jb.optimize(lambda x: cost @ x, np.ones(6), bounds=(0, None), inequalities=lambda x: gather(1 - matrix @ x))
    assert (best.status, best.value) == ("converged", pytest.approx(linprog(cost, -matrix, -np.ones(30)).fun, rel=1e-6))


def test_a_minimax_fit_of_many_variables():
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(90, 30)), random.normal(size=90)
    best = jb.optimize(lambda x: abs(matrix @ x - data).max(), np.zeros(30))
    rows = np.column_stack([np.vstack([matrix, -matrix]), -np.ones(180)])
    least = linprog(np.eye(31)[30], rows, np.append(data, -data), bounds=(None, None)).fun
    assert (best.status, best.value) == ("converged", pytest.approx(least, rel=1e-8))


@pytest.mark.parametrize("power", [1, 2])
def test_the_weakest_of_many_links_under_a_budget(power):
    strengths = np.linspace(1, 3, 40)
    start = np.full(40, 40 ** (-1 / power))
    best = jb.optimize(lambda x: -(strengths * x).min(), start, bounds=(0, 1), equalities=lambda x: sum(x**power) - 1)
    assert best.status == "converged"
    np.testing.assert_allclose(strengths * best.x, sum(strengths**-power) ** (-1 / power), rtol=1e-7)


def test_kinks_hide_no_infeasibility_and_a_curved_one_is_followed():
    strengths = np.linspace(1, 3, 40)
    best = jb.optimize(jnp.sum, np.ones(40), bounds=(0, 1), inequalities=lambda x: (2 - strengths * x).max())
    assert (best.status, best.violation) == ("infeasible", pytest.approx(1))

    def chained_crescent(x):
        circle = x[:-1] ** 2 + (x[1:] - 1) ** 2 - 1
        return (x[1:] + abs(circle)).sum()

    best = jb.optimize(chained_crescent, np.tile([-1.5, 2], 10))
    assert (best.status, best.value) == ("converged", pytest.approx(0, abs=1e-7))


@pytest.mark.parametrize("optimizer", [None, optax.sgd(50.0)])
def test_it_backs_off_from_a_failure(optimizer):
    best = jb.optimize(lambda x: jnp.where(x > 1, x, jnp.nan), 3.0, optimizer=optimizer)
    assert (best.status, best.value) == ("blocked", pytest.approx(1, rel=1e-6))
    assert jb.optimize(lambda x: x - jnp.log(x), 300.0).x == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "status", "violation"),
    [
        ({"inequalities": lambda x: jnp.array([x[0] - 1, 3 - x[0]]), "bounds": (0, 9)}, "infeasible", 1),
        ({"equalities": lambda x: x.sum() - 5, "bounds": (0, 1)}, "infeasible", 3),
        ({"inequalities": lambda x: x @ x + 1}, "infeasible", 1),
        ({}, "unbounded", 0),
        ({"max_iterations": 3}, "max_iterations", 0),
    ],
)
def test_it_says_why_it_stopped(options, status, violation):
    best = jb.optimize(jnp.sum, np.array([1.0, 2.0]), **options)
    assert (best.status, best.violation) == (status, pytest.approx(violation, rel=1e-4))
    assert best.message


def test_a_section_does_not_shrink_to_where_its_constraint_is_flat():
    best = jb.optimize(
        jnp.prod, np.full(2, 0.3), bounds=(0.01, 1), inequalities=lambda x: [6e-3 - x[0] * x[1] ** 2, x[1] - 3 * x[0]]
    )
    assert (best.status, best.x[1]) == ("converged", pytest.approx(0.018 ** (1 / 3), rel=1e-6))


def test_a_jump_is_no_convergence():
    assert jb.optimize(lambda x: jnp.where(x > 1, x, 9.0), 3.0).status == "stalled"


@pytest.mark.parametrize(
    ("objective", "x0", "options", "words"),
    [
        (lambda x: x, np.ones(2), {}, "one number, not 2"),
        (jnp.sum, np.array([np.nan]), {}, "finite"),
        (jnp.sum, {}, {}, "no variables"),
        (jnp.sum, 1.0, {"bounds": (2, 1)}, "above its upper"),
        (jnp.sum, np.ones(2), {"bounds": (np.zeros(3), None)}, "structure of x0"),
        (lambda x: x["a"], {"a": 1}, {"bounds": ({"b": 0}, None)}, "structure of x0"),
        (jnp.sum, 1.0, {"bounds": [(0, 1)]}, "a pair"),
        (jnp.sum, 1.0, {"equalities": 0.0}, "takes a function"),
        (jnp.sum, 1.0, {"optimizer": optax.adam}, "one of optax's"),
        (jnp.log, -1.0, {}, "the objective is nan"),
        (jnp.sqrt, 0.0, {}, "a gradient is NaN or infinite"),
    ],
)
def test_bad_input(objective, x0, options, words):
    with pytest.raises(jb.JaxbeamError, match=words):
        jb.optimize(objective, x0, **options)


@pytest.mark.slow
def test_a_start_whose_analysis_fails_raises_its_error():
    with pytest.raises(jb.ModelError, match='member "AB": I must be positive'):
        jb.optimize(lambda EI: jb.linear(frames.cantilever(fy=1.0, EI=EI)).displacement("B").uy, -1.0)


def test_smooth_min():
    assert jb.smooth_min([3e9, 3e9, np.inf], 20) == pytest.approx(3e9 * 2 ** (-1 / 20), rel=1e-12)
    assert jb.smooth_min([[1e-9, 2e-9]], axis=1).tolist() == pytest.approx([1e-9], rel=1e-12)
    assert jax.grad(jb.smooth_min)(np.array([2, 2, np.inf])).tolist() == pytest.approx([2**-1.01] * 2 + [0])
    with pytest.raises(jb.ModelError, match="positive"):
        jb.smooth_min([1, -1])

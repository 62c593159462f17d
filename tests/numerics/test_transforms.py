import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbeam.numerics.extrapolation import extrapolated_midpoint
from jaxbeam.numerics.implicit import implicit_root
from jaxbeam.numerics.loops import bounded_scan
from jaxbeam.numerics.planar import chord_ratio
from jaxbeam.numerics.taylor import cauchy_products
from jaxbeam.runtime.batching import PROBE, in_chunks
from jaxbeam.runtime.compiling import compiled
from jaxbeam.runtime.transforms import MOST_PROGRAMS


@pytest.mark.parametrize("reverse_mode", [True, False])
@pytest.mark.parametrize("terms", [2, 5, 12])
@pytest.mark.parametrize("lanes", [1, 32])
def test_products_are_convolutions(terms, lanes, reverse_mode):
    a, b = np.random.default_rng(0).normal(size=(2, 12, lanes))
    find = jax.jit(lambda a, b, k: cauchy_products([(a, b)], k, reverse_mode=reverse_mode)[0])
    found = [find((a * (np.arange(12)[:, None] <= k))[:terms], b, k)[-1] for k in range(12)]
    np.testing.assert_allclose(found, np.convolve(a[:terms, -1], b[:, -1])[:12], rtol=1e-12)


@pytest.mark.parametrize("reverse_mode", [True, False])
def test_scan_first_stops_at_the_largest_count(reverse_mode):
    def add(total, _, row):
        return total + row, total

    total, before = bounded_scan(
        jnp.array([1, 3]), add, 0.0, 2.0 ** jnp.arange(5), length=5, reverse=True, reverse_mode=reverse_mode
    )
    assert total == 7
    assert before.tolist() == [6, 4, 0, 0, 0]


def test_chunks_come_back_for_the_designs_that_they_left():
    def count_down(start, spare):
        left, steps = jax.lax.while_loop(
            lambda state: jnp.sum(state[0] > 0) > spare,
            lambda state: (jnp.maximum(state[0] - 1, 0), state[1] + (state[0] > 0)),
            (start, jnp.zeros_like(start)),
        )
        return steps, left > 0

    starts = np.random.default_rng(0).integers(0, 50, (7, 151))
    solve = in_chunks(count_down, lambda start: start, lanes_a_design=4)
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(solve)))(starts), starts)
    assert solve(jnp.asarray(9)) == 9


def test_a_batch_is_sorted_by_the_effort_that_a_probe_foretells():
    def solve(effort, spare):
        """The answer has the design's own number, and the greatest in its chunk."""
        return (effort, jnp.where(spare == PROBE, -1, effort.max() + 0 * effort)), effort < 0

    efforts = np.random.default_rng(0).permutation(203)
    sorted_first = in_chunks(solve, lambda effort: (effort, effort), 17, effort=lambda answer: 1.0 * answer[0])
    own, greatest = jax.jit(jax.vmap(sorted_first))(efforts)
    np.testing.assert_array_equal([own, greatest], [efforts, np.minimum(efforts // 8 * 8 + 7, 202)])


def test_extrapolation_has_twice_the_order_of_its_columns():
    """For y' = y it is the Taylor polynomial, and a rate that is a polynomial of a lower degree is integrated."""
    columns = np.arange(8)
    grown, power = extrapolated_midpoint(lambda at, y: (y[0], at**3), (np.ones(8), np.zeros(8)), 1.5, columns)
    partial_sums = np.cumsum(np.cumprod([1, *(1.5 / np.arange(1, 15))]))
    np.testing.assert_allclose(grown, partial_sums[2 * columns], rtol=1e-13)
    np.testing.assert_allclose(power[2:], 1.5 / 4, rtol=1e-13)


def test_implicit_root_has_the_derivatives_of_a_cube_root_even_from_a_rough_solve():
    class Slope:
        def __init__(self, x, _):
            self.matvec = lambda v: 3 * x**2 * v
            self.solve = lambda v: v / (3.00001 * x**2)

    def root(p):
        return implicit_root(lambda x, p: x**3 - p, Slope, jax.lax.stop_gradient(jnp.cbrt(p)), p)

    assert jax.grad(root)(8.0) == pytest.approx(1 / 12, rel=1e-13)
    assert jax.hessian(root)(8.0) == pytest.approx(-1 / 144, rel=1e-13)
    assert jax.grad(jax.grad(root))(8.0) == pytest.approx(-1 / 144, rel=1e-13)


def test_chord_ratio_is_smooth_through_zero():
    angles = np.array([0, 1e-9, 0.0999, 0.1001, 3.0])
    np.testing.assert_allclose(chord_ratio(angles), np.sinc(angles / 2 / np.pi), rtol=1e-15)
    assert jax.hessian(chord_ratio)(1e-9) == pytest.approx(-1 / 12, rel=1e-14)


def test_old_programs_are_let_go():
    traced = []

    @compiled
    def times(x, *, factor):
        traced.append(factor)
        return x * factor

    factors = *range(MOST_PROGRAMS + 1), MOST_PROGRAMS, 0
    assert [times(2.0, factor=n) for n in factors] == [2 * n for n in factors]
    assert traced == [*range(MOST_PROGRAMS + 1), 0]

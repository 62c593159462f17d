import jax
import numpy as np
import pytest

import jaxbeam as jb


def test_shapes_match_their_closed_forms():
    rectangle, circle = jb.Section.rectangle(width=2, depth=3, E=7, density=5), jb.Section.circle(diameter=4, E=1)
    tube = jb.Section.tube(diameter=4, thickness=1, E=1)
    assert (rectangle.E, rectangle.A, rectangle.I, rectangle.Iy, rectangle.density) == (7, 6, 4.5, 2, 5)
    np.testing.assert_allclose([circle.A, circle.I, circle.J], np.pi * np.array([4, 4, 8]))
    np.testing.assert_allclose([tube.A, tube.I, tube.J], np.pi * np.array([3, 15 / 4, 15 / 2]))


def test_shapes_are_differentiable():
    assert jax.grad(lambda d: jb.Section.circle(d, 1).I)(2.0) == pytest.approx(np.pi / 2)


def test_sizes_that_cancel_are_still_refused():
    with pytest.raises(jb.ModelError, match="width"):
        jb.Section.rectangle(-1, -1, E=1)
    with pytest.raises(jb.ModelError, match="more than half"):
        jb.Section.tube(1, 0.7, E=1)
    areas = jax.vmap(lambda size: jb.Section.rectangle(size, size, E=1).A)(np.array([-1.0, 2.0]))
    np.testing.assert_array_equal(areas, [np.nan, 4])


def test_the_yield_stress_gives_the_plastic_moment():
    assert jb.Section.rectangle(2.0, 6.0, E=1.0, fy=5.0).Mp == pytest.approx(5 * 2 * 3 * 3)
    assert jb.Section.circle(2.0, E=1.0, fy=3.0).Mp == pytest.approx(4.0)
    assert jb.Section.tube(1.0, 1e-6, E=1.0, fy=1.0).Mp == pytest.approx(1e-6, rel=1e-5)
    with pytest.raises(jb.ModelError, match="both Mp and fy"):
        jb.Section.circle(2.0, E=1.0, fy=3.0, Mp=1.0)

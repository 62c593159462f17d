"""The other equilibria of Ai and Murakami's example 2, and stability about a deflected state."""

import numpy as np
import pytest
from links import extrapolated, squares
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxbeam as jb

EA, EI = 1.26e6, 0.945


def strip(load):
    members = {"AB": jb.Member("A", "B", jb.Section(1.0, EA, EI))}
    return jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "pinned", "B": "roller"}, [jb.LineLoad("AB", qy=-load)])


def shot(load, angle, reaction):
    """x, y, θ and M at the roller, from the angle and the reaction at the pin."""

    def rates(s, state):
        force, theta = load * s - reaction, state[2]
        stretch = 1 + force * np.sin(theta) / EA
        return stretch * np.cos(theta), stretch * np.sin(theta), state[3] / EI, -stretch * force * np.cos(theta)

    return solve_ivp(rates, (0, 1), (0, 0, angle, 0), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]


@pytest.mark.parametrize("load", [14.515, 36.288])
@pytest.mark.slow
def test_every_state_is_an_equilibrium_and_has_its_mirror_image(load):
    states = jb.equilibria(strip(load), max_force=50.0, max_intervals=4).states
    for state in states:
        expected = 1 + float(state.displacement("B").ux), 0.0, float(state.displacement("B").rz), 0.0
        assert shot(load, state.displacement("A").rz, state.reaction("A").fy) == pytest.approx(expected, abs=1e-6)
    spans = np.sort([1 + float(state.displacement("B").ux) for state in states])
    np.testing.assert_allclose(spans, -spans[::-1], atol=1e-7)
    assert [bool(state.stable) for state in states] == [True] * 2 + [False] * (len(states) - 2)
    if load == 14.515:
        # From 264 starts of an independent shooting.
        assert spans[3:] == pytest.approx([0.1400246544, 0.1400246544, 0.9241911314], rel=1e-7)


@pytest.mark.slow
def test_bad_options_and_the_plot():
    with pytest.raises(jb.ModelError, match="max_force must be a finite number that is positive"):
        jb.equilibria(strip(1.0))
    with pytest.raises(jb.AnalysisError, match="max_force needs"):
        jb.equilibria(strip(1.0), max_force=1e4, max_intervals=4)
    figure = jb.equilibria(strip(14.515), max_force=50.0, max_intervals=4).plot()
    assert [axes.get_title() for axes in figure.axes][1:3] == ["2: stable", "3: unstable"]


def test_the_ten_load_steps_of_the_paper():
    for load in 3.6288 * np.arange(1, 11):
        angle = brentq(lambda angle, load=load: shot(load, angle, load / 2)[3], -1.5, 0)
        assert jb.large_displacement(strip(load)).displacement("A").rz == pytest.approx(angle, rel=1e-7)


@pytest.mark.slow
def test_flutter_about_the_deflected_state():
    def cantilever(force):
        members = {"AB": jb.Member("A", "B", jb.Section(1.0, 1e9, 1.0, density=1e-9))}
        load = jb.NodalLoad("B", fx=force.real, fy=force.imag, follower=1.0)
        return jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "fixed"}, [load])

    def flutter(links):
        def gap(load):
            first, second, _ = squares(links, 1j * load, 1.0, 2.0)
            return ((second - first) ** 2).real

        return brentq(gap, 38.0, 40.5)

    assert jb.stability(cantilever(-1 + 0j), about="deflected").factor == pytest.approx(20.050953619, rel=1e-6)
    bent = jb.stability(cantilever(1j), about="deflected")
    assert (bent.kind, bent.factor) == ("flutter", pytest.approx(extrapolated(flutter), rel=1e-5))

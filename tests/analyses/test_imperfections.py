"""Initial sway, bows and buckling modes, against their amplification in closed form."""

import numpy as np
import pytest
from frames import assert_derivative

import jaxbeam as jb

SECTION = jb.Section(1.0, 1e9, 1.0)


def strut(load, supports=None):
    supports = supports or {"A": "pinned", "B": jb.Support("ux")}
    return jb.Model(
        {"A": (0, 0), "B": (0, 1)}, {"AB": jb.Member("A", "B", SECTION)}, supports, [jb.NodalLoad("B", fy=-load)]
    )


def test_a_bow_is_amplified():
    def bowed(x=1.0):
        return jb.second_order(jb.imperfect(strut(0.6 * np.pi**2), bow=0.002 * x))

    middle, foot = bowed().along("AB", 0.5), bowed().members["AB"].start
    assert (middle.ux, abs(middle.M)) == pytest.approx((0.003, 0.6 * np.pi**2 * 0.005), rel=1e-6)
    assert abs(foot.V) == pytest.approx(np.pi * abs(float(middle.M)), rel=1e-5)
    assert_derivative(lambda x: bowed(x).along("AB", 0.5).M)
    with pytest.raises(jb.AnalysisError, match="above the buckling load"):
        jb.second_order(jb.imperfect(strut(10.0), bow=0.002))
    with pytest.raises(jb.ModelError, match="linear cannot honour a bow"):
        jb.linear(jb.imperfect(strut(1.0), bow=0.002))


def test_a_sway_and_a_mode_of_a_cantilever():
    post = strut(1.0, {"A": "fixed"})
    assert jb.second_order(jb.imperfect(post, sway=1e-4)).reaction("A").mz == pytest.approx(1e-4 * np.tan(1), rel=1e-6)
    moment = jb.second_order(jb.imperfect(post, mode=1, amplitude=-1e-4)).reaction("A").mz
    assert moment == pytest.approx(-1e-4 / (1 - 4 / np.pi**2), rel=1e-6)


@pytest.mark.slow
def test_a_bowed_beam_twists_as_it_nears_lateral_buckling():
    """Under a uniform moment, the bow w₀ adds w₀ r²/(1 − r²), where r is the moment over the critical one."""
    member = jb.Member("A", "B", jb.Section(1.0, 1e9, 1e9, G=1.0, Iy=1.0, J=2.0), bow={"z": 1e-4})
    forks = {"A": jb.Support(["ux", "uy", "uz", "rx"]), "B": jb.Support(["uy", "uz", "rx"])}
    moment = 0.7 * np.pi * np.sqrt(2)
    loads = [jb.NodalLoad("A", mz=-moment), jb.NodalLoad("B", mz=moment)]
    state = jb.second_order(jb.Model({"A": (0, 0, 0), "B": (1, 0, 0)}, {"AB": member}, forks, loads))
    assert state.along("AB", 0.5).uz == pytest.approx(1e-4 * 0.49 / 0.51, rel=1e-5)
    assert abs(state.along("AB", 0.5).rx) == pytest.approx(moment / 2 * 1e-4 / 0.51, rel=1e-5)

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import jaxbeam as jb

# Example 1 of Ai and Murakami, in kgf and m.
START = (0, 0, 0, 0, -3.78, -1.89)
END = (0.8433458226, -0.4945178827, -0.7679459141, 0, 0, -0.1979023552)

CHAIN = [
    jb.Span(0.8, EI=1.2, EA=30, curvature=0.9, qx=(0.3, -0.4), qy=-1.0, mz=(0.2, 0.5)),
    jb.Jump(kink=-0.7, fx=0.4, fy=-0.6, mz=0.3),
    jb.Span(0.6, EI=0.7, qy=(0.5, 1.5)),
]
CHAIN_START = np.array([0.1, -0.2, 0.3, 0.8, -1.1, 0.5])


def strip(length=1.0):
    return jb.Span(length, EI=0.945, EA=1.26e6, qy=-3.78)


def integrated(state, chain):
    """By an explicit Runge-Kutta method."""

    def rates(s, t, span):
        qx, qy, m = (np.interp(s, (0, span.length), np.broadcast_to(q, 2)) for q in (span.qx, span.qy, span.mz))
        cos, sin = np.cos(t[2]), np.sin(t[2])
        g = 1 + (t[3] * cos + t[4] * sin) / span.EA
        return g * cos, g * sin, span.curvature + t[5] / span.EI, -qx, -qy, g * (t[3] * sin - t[4] * cos) - m

    for part in chain:
        if isinstance(part, jb.Jump):
            state = state + np.array([0, 0, part.kink, -part.fx, -part.fy, -part.mz])
        else:
            state = solve_ivp(rates, (0, part.length), state, "DOP853", args=(part,), rtol=3e-14, atol=1e-15).y[:, -1]
    return np.asarray(state)


def test_example_1_with_ten_segments():
    np.testing.assert_allclose(jb.transfer(START, strip()), END, atol=2e-6)
    np.testing.assert_allclose(jb.transfer(START, strip(), order=12), END, atol=1e-10)


def test_example_1_with_one_segment_is_good_to_mid_length_only():
    half, whole = (abs(jb.transfer(START, strip(s), segments=1) - integrated(START, [strip(s)])) for s in (0.5, 1))
    assert half[:3].max() < 0.01
    assert whole[:3].max() > 0.1


@pytest.mark.parametrize("order", [1, 2, 4, 7])
def test_order_of_convergence(order):
    exact = integrated(CHAIN_START, CHAIN)
    coarse, fine = (abs(jb.transfer(CHAIN_START, CHAIN, order=order, segments=n) - exact).max() for n in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)
    assert fine < 0.3 * 16.0**-order * 2**order


def test_states_along_a_chain():
    states = np.array(jb.transfer(CHAIN_START, CHAIN, order=12, along=True)).T
    assert states.shape == (22, 6)
    for row, parts in ((0, 0), (10, 1), (11, 2), (21, 3)):
        np.testing.assert_allclose(states[row], integrated(CHAIN_START, CHAIN[:parts]), atol=1e-12)


def test_tangent_matches_differences_of_an_independent_integration_and_is_symplectic():
    matrix = jb.tangent_transfer_matrix(CHAIN_START, CHAIN, order=12)
    columns = [
        (integrated(CHAIN_START + d, CHAIN) - integrated(CHAIN_START - d, CHAIN)) / 2e-5 for d in 1e-5 * np.eye(6)
    ]
    np.testing.assert_allclose(matrix, np.transpose(columns), atol=1e-8)
    form = np.eye(6, k=3) - np.eye(6, k=-3)
    np.testing.assert_allclose(matrix.T @ form @ matrix, form, atol=1e-12)


def test_reduced_tangent_of_a_column_vanishes_at_eulers_load():
    def moment_from_moment(load):
        return jb.tangent_transfer_matrix((0, 0, 0, -load, 0, 0), jb.Span(1, 1), order=12)[5, 5]

    loads = np.array([1.0, np.pi**2 / 4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(moment_from_moment)))(loads)
    np.testing.assert_allclose(values, np.cos(loads**0.5), atol=1e-13)
    np.testing.assert_allclose(slopes, -np.sin(loads**0.5) / (2 * loads**0.5), atol=1e-13)


@pytest.mark.parametrize(
    ("start", "chain", "options", "words"),
    [
        ((0, 0, 0), strip(), {}, "six numbers"),
        (START, [], {}, "empty"),
        (START, [strip(), 3.0], {}, "part 2"),
        (START, jb.Span(1, EI=0), {}, "EI must be positive"),
        (START, strip(), {"order": 0}, "order"),
    ],
)
def test_bad_input(start, chain, options, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.transfer(start, chain, **options)


SPACE_CHAIN = [
    jb.Span(0.8, EI=1.2, EA=30, EIy=0.7, GJ=0.5, curvature=0.9, twist=0.6, qz=(0.3, -0.4), qy=-1.0, mx=(0.2, 0.5)),
    jb.Jump(kink=(0.3, -0.7, 0.4), fz=0.4, fy=-0.6, my=0.3),
    jb.Span(0.6, EI=0.7, EIy=1.1, GJ=0.9, qx=0.5),
]
SPACE_START = np.array([0.1, -0.2, 0.3, 1.5, -2.0, 1.2, 0.8, -1.1, 0.5, 0.4, 0.9, -0.7])


def integrated_in_space(state):
    """With a rotation matrix in the place of the vector."""

    def triple(part, kind, s=0.0):
        sizes = (np.broadcast_to(getattr(part, kind + axis) or 0.0, 2) for axis in "xyz")
        return np.array([np.interp(s, (0, getattr(part, "length", 1)), size) for size in sizes])

    def rates(s, t, span):
        axes, force, moment = t[9:].reshape(3, 3), t[3:6], t[6:9]
        slope = axes[:, 0] * (1 + force @ axes[:, 0] / span.EA)
        spin = axes @ (axes.T @ moment / (span.GJ, span.EIy, span.EI) + (span.twist or 0.0, 0.0, span.curvature))
        return np.r_[
            slope,
            -triple(span, "q", s),
            np.cross(force, slope) - triple(span, "m", s),
            np.cross(spin, axes.T).T.ravel(),
        ]

    for part in SPACE_CHAIN:
        if isinstance(part, jb.Jump):
            axes = state[9:].reshape(3, 3) @ Rotation.from_rotvec(part.kink).as_matrix()
            state = np.r_[state[:3], state[3:6] - triple(part, "f"), state[6:9] - triple(part, "m"), axes.ravel()]
        else:
            state = solve_ivp(rates, (0, part.length), state, "DOP853", args=(part,), rtol=3e-14, atol=1e-15).y[:, -1]
    return state[:9], Rotation.from_matrix(state[9:].reshape(3, 3))


def test_a_chain_in_space_and_its_tangent():
    def end(increment):
        rotation = Rotation.from_rotvec(increment[3:6]) * Rotation.from_rotvec(SPACE_START[3:6])
        rest, rotation = integrated_in_space(
            np.r_[np.delete(SPACE_START + increment, [3, 4, 5]), rotation.as_matrix().ravel()]
        )
        return rest, rotation

    rest, rotation = end(np.zeros(12))
    np.testing.assert_allclose(
        jb.transfer(SPACE_START, SPACE_CHAIN, order=12), np.insert(rest, 3, rotation.as_rotvec()), atol=1e-11
    )
    direction = np.random.default_rng(0).normal(size=12)
    (ahead, turned), (behind, back) = end(1e-5 * direction), end(-1e-5 * direction)
    change = np.insert(ahead - behind, 3, (turned * back.inv()).as_rotvec()) / 2e-5
    np.testing.assert_allclose(
        jb.tangent_transfer_matrix(SPACE_START, SPACE_CHAIN, order=12) @ direction, change, atol=1e-7
    )


def test_a_chain_must_suit_its_start():
    for start, part, words in (
        (START, SPACE_CHAIN[0], "twist lies out of the plane"),
        (START, jb.Jump(kink=(0, 0, 1)), "kink must be one angle"),
        (SPACE_START, strip(), "needs EIy"),
    ):
        with pytest.raises(jb.ModelError, match=words):
            jb.transfer(start, part)

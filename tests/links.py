"""A unit cantilever as a chain of rigid links and springs, whose answers converge with the square of their length."""

import numpy as np
from scipy.linalg import eigvals
from scipy.optimize import fsolve


def squares(links, force, follower, guess):
    """The lowest ω² about the equilibrium nearest to the tip angle `guess`. `force` is complex, at the tip."""
    h, index = 1 / links, np.arange(links)
    springs = (2 * np.eye(links) - np.eye(links, k=1) - np.eye(links, k=-1)) / h
    springs[0, 0], springs[-1, -1] = 3 / h, 1 / h

    def residual(angles):
        return springs @ angles - h * (force * np.exp(1j * (follower * angles[-1] - angles))).imag

    def tangent(angles):
        along = h * (force * np.exp(1j * (follower * angles[-1] - angles))).real
        return springs + np.diag(along) - follower * np.outer(along, index == links - 1)

    angles = fsolve(
        residual, guess * np.sin(np.pi / 2 * (index + 0.5) * h), fprime=tangent, xtol=1e-13, full_output=True
    )[0]
    beyond = links - np.maximum.outer(index, index) - 0.5 - np.eye(links) / 6
    mass = h**3 * beyond * np.cos(angles[:, None] - angles)
    return np.sort(eigvals(tangent(angles), mass))[:3]


def extrapolated(function):
    return (4 * function(160) - function(80)) / 3

"""Second-order plastic analysis by cubic elements, with a possible hinge at every node, under displacement control."""

import jax
import jax.numpy as jnp
import numpy as np


def peak_factor(model, divisions, node, travel, steps=300):
    """The greatest load factor as `node` is moved by `travel` along y, under the interaction rule of an I-beam.

    The members form a chain with fixed ends, and carry uniform loads along y. `divisions` has the elements of each.
    """
    points, rows, index = [complex(*next(iter(model.nodes.values())))], [], {}
    for (name, member), count in zip(model.members.items(), divisions, strict=True):
        points += list(np.linspace(points[-1], complex(*model.nodes[member.end]), count + 1)[1:])
        section, index[member.end] = member.section, len(points) - 1
        q = sum(load.qy[0] for load in model.loads if getattr(load, "member", None) == name)
        rows += [(section.E * section.A, section.E * section.I, section.Mp, section.Np, q)] * count
    (EA, EI, Mp, Np, q), chord = np.array(rows).T, np.diff(points)
    h, along, size = abs(chord), chord / abs(chord), len(points)
    applied = np.zeros(size, complex)
    for load in (load for load in model.loads if hasattr(load, "node")):
        applied[index[load.node]] += complex(load.fx or 0, load.fy or 0)
    local = 1j * q / along
    # A node's hinge lies in the weaker of its two elements.
    in_next = np.r_[True, Mp[1:] <= Mp[:-1], False]

    def residual(z, kinks, goal):
        (ux, uy, rz, turn), factor = z[:-1].reshape(4, size), z[-1]
        move, kink = jnp.diff(ux + 1j * uy) / along, kinks + turn
        N, sway = EA * move.real / h, move.imag / h
        a, b = rz[:-1] + (kink * in_next)[:-1] - sway, rz[1:] - (kink * ~in_next)[1:] - sway
        fixed = factor * local.imag * h**2 / 12
        first = EI / h * (4 * a + 2 * b) + N * h * (4 * a - b) / 30 - fixed
        last = EI / h * (2 * a + 4 * b) + N * h * (4 * b - a) / 30 + fixed
        end, load = (N + 1j * (N * sway - (first + last) / h)) * along, factor * 1j * q * h / 2
        force = jnp.append(-end - load, 0) + jnp.append(0, end - load) - factor * applied
        couple = jnp.append(first, 0) + jnp.append(0, last)

        def at_hinges(start, end):
            return jnp.where(in_next, jnp.append(start, 0), jnp.append(0, end))

        shed = factor * local.real * h / 2
        strengths = (Mp * jnp.minimum(1, 1.18 * (1 - abs(own) / Np)) for own in (N + shed, N - shed))
        moment, strength = at_hinges(-first, last), at_hinges(*strengths)
        flow = moment - jnp.clip(moment + 30 * Mp.min() * turn, -strength, strength)
        free = (np.arange(size) > 0) & (np.arange(size) < size - 1)
        balance = jnp.where(free, jnp.stack([force.real, force.imag, couple]), jnp.stack([ux, uy, rz]))
        return jnp.concatenate([balance.ravel(), flow, uy[index[node], None] - goal])

    newton = jax.jit(lambda *state: (jax.jacfwd(residual)(*state), residual(*state)))
    z, kinks, factors = np.zeros(4 * size + 1), np.zeros(size), []
    for goal in np.linspace(0, travel, steps + 1)[1:]:
        for _ in range(50):
            matrix, missed = newton(z, kinks, goal)
            if abs(missed).max() < 1e-6:
                break
            z -= np.linalg.solve(matrix, missed)
        else:
            raise AssertionError(f"no equilibrium at {goal}, after the factors {factors[-3:]}")
        kinks += z[3 * size : -1]
        factors.append(z[-1])
        if z[-1] < 0.999 * max(factors):
            return max(factors)
    raise AssertionError("the load is still rising")

"""Where two roots may meet, as seen from one load factor, if the forecast is as wrong as it is likely to be.

The other modes change a pair's gap and coupling at second order. That term is taken at nothing, once and twice, and the
worst counts. So a pair whose coupling may change its sign is examined, and one that symmetry uncouples is not.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxbeam.numerics.arrays import divide

_SHARES = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_WAYS = np.array([1.0, -1.0])[:, None, None]  # ahead and behind


def encounters(
    levels: Inexact[Array, " root"],
    slopes: Inexact[Array, "root root"],
    chosen: Int[Array | np.ndarray, " chosen"],
    pairs: Bool[Array, "2 chosen chosen"],
    depth: Float[Array, " chosen"],
    reach: Array,
) -> Float[Array, "2"]:
    """The distances to the nearest, ahead and behind, of the `pairs` for each.

    A level is unstable if its imaginary part is below −`depth`.
    """
    gaps, coupled = levels[:, None] - levels, slopes * (1 - np.eye(len(levels)))
    # Roots that are mixed already must not divide by their gap.
    inverse = divide(
        gaps.conj(), abs(gaps) ** 2 + reach**2 * abs(coupled * coupled.T) + 1e-12 * abs(levels[:, None]) ** 2
    )
    through = ((coupled * inverse)[chosen] @ coupled[:, chosen] - coupled[chosen] @ (coupled * inverse)[:, chosen]) / 2
    gap, direct, inverse = (a[chosen][:, chosen] for a in (gaps, coupled, inverse))
    level, rise, bend = levels[chosen], jnp.diag(slopes)[chosen], jnp.diag(through)
    i, j = np.tril_indices(len(chosen), -1)
    gap, spread, there, back = gap[i, j], rise[i] - rise[j], direct[i, j], direct[j, i]
    curve = abs((bend[i] - bend[j] - 2 * there * back * inverse[i, j]).real)
    closest = divide(-gap * spread, spread**2 + 4 * there * back).real
    product = there * back, there * through[j, i] + back * through[i, j], through[i, j] * through[j, i]
    room = (level[i] + level[j]).imag, (rise[i] + rise[j]).imag, 2 * depth[i]

    def at(share: Array) -> Array:
        """A share of zero stands for each pair's closest approach."""
        t = jnp.where(share == 0, closest, share * reach)
        apart = gap + t * spread
        narrowed = jnp.maximum(abs(apart.real) - 2 * t**2 * curve, 0.0)
        once, twice = ((product[0] + s * (product[1] + s * product[2])).real for s in (t, 2 * t))
        # From the parts of the discriminant, the square of its root's imaginary part.
        real = narrowed**2 - apart.imag**2 + 4 * t**2 * jnp.minimum(product[0].real, jnp.minimum(once, twice))
        imaginary = 2 * jnp.sign(apart.real) * narrowed * apart.imag + 4 * t**2 * product[0].imag
        parted = (jnp.sqrt(real**2 + imaginary**2) - real) / 2
        meets = (parted > (jnp.maximum(room[0] + t * room[1], 0.0) + room[2]) ** 2) & (abs(t) <= reach)
        return jnp.where(meets, t, 0.0)

    distances = _WAYS * at(jnp.array([0, *_SHARES])[:, None] * _WAYS)
    return jnp.where(pairs[:, i, j][:, None] & (distances > 0), distances, jnp.inf).min(axis=(1, 2))

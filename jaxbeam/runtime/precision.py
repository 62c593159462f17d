"""Double precision, without which stiffness ratios of 1e8 leave no digits."""

import os

import jax

from jaxbeam.errors import AnalysisError


def prefer_float64() -> None:
    """Turn float64 on, unless the user has made a choice."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise AnalysisError("jaxbeam needs float64, which is turned off in JAX. Unset JAX_ENABLE_X64, or set it to 1.")

"""The package's one global setting: double precision."""

import os

import jax


def enable_float64() -> None:
    """Turn on float64, unless the user has decided through `JAX_ENABLE_X64`."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)

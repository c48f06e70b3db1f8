"""The `isindy` command. It lies outside `isindy_jax` so that `--help` need not import JAX."""

from .app import main

__all__ = ["main"]

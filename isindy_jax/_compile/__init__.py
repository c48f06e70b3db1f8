"""Compiling: every option, workaround and cache."""

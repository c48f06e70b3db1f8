"""Partial differential equations: recovery and speed, beside PySINDy's weak form."""

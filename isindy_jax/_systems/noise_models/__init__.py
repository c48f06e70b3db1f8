"""Noise models: functions `f(key, states, level)` from a trajectory to observations of it."""

"""Keeping a sweep's trials: in memory, in a store, and in one file."""

"""Simulated experiments whose true terms are in the library, but are hard to find."""

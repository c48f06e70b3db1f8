"""Benchmarks. Run one with `python -m benchmarks.NAME`; add `--quick` for a smoke run."""

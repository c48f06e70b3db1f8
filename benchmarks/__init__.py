"""Benchmarks. Run one with `python -m benchmarks.NAME`; add `--quick` for a smoke run."""

import os

# A first call must compile. The benchmarks of the disk cache switch it on for their own children.
os.environ.setdefault("ISINDY_NO_CACHE", "1")

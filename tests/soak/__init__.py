"""Deterministic simulation of the whole feed. `python -m tests.soak --help`."""

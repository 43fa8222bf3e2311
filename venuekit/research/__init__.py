"""Recordings as tables and files. Only `arrow.py` imports pyarrow, and it is loaded when needed."""

from venuekit.research.reading import read_table

__all__ = ["read_table"]

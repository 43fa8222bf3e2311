"""A gateway as a venue: the adapter in `market`, a simulated gateway in `simulator`."""

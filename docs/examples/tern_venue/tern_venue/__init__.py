"""Tern, a made-up venue: the adapter in `market`, its simulated exchange in `simulator`."""

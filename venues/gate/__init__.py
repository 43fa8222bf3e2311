"""Gate: the adapter in `market`, its simulated exchange in `simulator`."""

"""The dashboard, the metrics and the probes."""

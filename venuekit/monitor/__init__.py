"""The dashboard, the metrics and the probes. Only `web` and `metrics` need the extra."""

from venuekit.monitor.server import serve_dashboard

__all__ = ["serve_dashboard"]

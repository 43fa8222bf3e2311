"""The dashboard, metrics and probes. `web`, `metrics` and `connections` need the extra."""

from venuekit.monitor.server import serve_dashboard

__all__ = ["serve_dashboard"]

"""The fan-out server: one feed, shared with many clients over two wire protocols."""

from venuekit.gateway.server import Gateway, serve_gateway

__all__ = ["Gateway", "serve_gateway"]

"""The fan-out server: one feed, shared with many clients over two wire protocols."""

from venuekit.gateway.health import ClientHealth, GatewayHealth, SubscriptionHealth
from venuekit.gateway.server import Gateway, serve_gateway

__all__ = ["ClientHealth", "Gateway", "GatewayHealth", "SubscriptionHealth", "serve_gateway"]

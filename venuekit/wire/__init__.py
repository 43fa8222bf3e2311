"""TLS, WebSocket, proxy and REST. Knows no venue."""

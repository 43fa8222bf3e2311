"""Bitfinex: spot and perpetuals."""

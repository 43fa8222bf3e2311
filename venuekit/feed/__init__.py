"""The live feed and replay: subscriptions, streams, overflow and health."""

"""The built-in venues. venuekit finds them by entry point, as it finds any plugin."""

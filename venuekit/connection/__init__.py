"""One connection: its I/O-free session, the tasks that drive it, and its supervisor."""

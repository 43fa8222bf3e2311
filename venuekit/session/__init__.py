"""Everything that is decided about one connection's subscriptions. No I/O, and no clock of its own.

Frames and the time go in, and events come out. A live connection and a replay drive the same code.
"""

"""What `venuekit.aio` and `venuekit.blocking` share. Those two add only their way of waiting.

A feed or an inventory runs on a Trio thread of its own (`thread.py`), where a task holds each of
its `async with` blocks open (`block.py`). The *host* is the user's program, on any other thread.
Its calls are run on the Trio thread (`faces.py`), but it takes events straight from a stream's own
queue (`inbox.py`).
"""

"""What an open dashboard page asks of a client, from the harness's process."""

import contextlib
import http.client
import socket
import threading
import time

# As in static/app.js.
SAMPLE_S = 0.5


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def open_page(port):
    """Keep the overview open. Yields a list of when each sample came, on the monotonic clock."""
    sampled_ns, closed = [], threading.Event()

    def poll():
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=5)) as link:
            while not closed.wait(SAMPLE_S):
                try:
                    link.request("GET", "/sample?view=markets")
                    if b'"state":"synchronized"' in link.getresponse().read():
                        sampled_ns.append(time.monotonic_ns())
                except (OSError, http.client.HTTPException):
                    link.close()

    thread = threading.Thread(target=poll)
    thread.start()
    try:
        yield sampled_ns
    finally:
        closed.set()
        thread.join()

"""Ctrl-C while the `venuekit` command is still importing. In any other program, it does nothing.

Python imports the whole package before a line of the command runs, and that takes long enough for
a person to interrupt it. So the package imports this first, and this imports nothing slow.
"""

import gc
import os
import signal
import sys


def _is_the_command() -> bool:
    # The word before the arguments: the script's path, or the module that `-m` names.
    program = sys.orig_argv[-len(sys.argv) :][:1]
    return any(os.path.basename(word) in ("venuekit", "venuekit.exe") for word in program)


def _quit(*_: object) -> None:
    # An exception could be swallowed by the import that it lands in, and nothing is open yet.
    os.write(2, b"venuekit: Interrupted.\n")
    os._exit(1)


def finish() -> None:
    """From here on, Ctrl-C raises KeyboardInterrupt again, and the imports are taken as done."""
    if signal.getsignal(signal.SIGINT) is _quit:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if _is_the_command():
        # A full collection stops every book, and most of its time goes on imported modules.
        gc.freeze()


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _quit)

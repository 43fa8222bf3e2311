"""The file that a feed's name stands for, and the lock that says whether the feed is running.

The owner locks the file and its workers inherit the lock, so the kernel knows whether any of them
is alive. Only a holder of the lock removes the file.
"""

import os
import re
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import trio

from venuekit.model.errors import UsageError, excerpt

if sys.platform != "win32":
    import fcntl

# The workers of an owner that was killed take a moment to notice.
CLAIM_S_MAX = 2
_SHARED_MEMORY = Path("/dev/shm")


def folder() -> Path:
    if sys.platform == "win32":
        raise UsageError("A sharded feed needs Linux or another Unix. Use open_feed here.")
    return _SHARED_MEMORY if os.access(_SHARED_MEMORY, os.W_OK) else Path(tempfile.gettempdir())


def normalize_name(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[\w.-]{1,64}", name.strip(), re.ASCII):
        raise UsageError(
            "A feed's name is 1 to 64 ASCII letters, digits, '.', '_' or '-', "
            f"not {excerpt(repr(name), 80)}."
        )
    return name.strip().lower()


def path_of(name: str) -> Path:
    return folder() / f"venuekit-{os.geteuid()}-{name}.books"


def open_private(path: Path, flags: int) -> int:
    """Open a file that only this user can write. Raises FileNotFoundError or UsageError."""
    try:
        fd = os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
    except FileNotFoundError:
        raise
    except OSError as error:
        problem = f"cannot be opened ({error.strerror})"
    else:
        found = os.fstat(fd)
        if (
            stat.S_ISREG(found.st_mode)
            and found.st_uid == os.geteuid()
            and not found.st_mode & 0o22
        ):
            return fd
        os.close(fd)
        problem = "is not a file that only this user can write"
    raise UsageError(f"{path} {problem}. Remove it, or choose another name.")


async def claim(name: str) -> int:
    """Create and lock an empty file. Raises UsageError if a running feed has the name."""
    path = path_of(name)
    _remove_dead_feeds()
    with trio.move_on_after(CLAIM_S_MAX):
        while True:
            fd = open_private(path, os.O_RDWR | os.O_CREAT)
            if locked := _lock(fd, fcntl.LOCK_EX):
                if _is_at(fd, path) and not os.fstat(fd).st_size:
                    return fd
                # A dead feed's file is replaced, never reused: readers may still have it mapped.
                remove(fd, path)
            os.close(fd)
            await trio.sleep(0 if locked else 0.05)
    raise UsageError(f"A feed named {name!r} is running. Stop it, or choose another name.")


def _remove_dead_feeds() -> None:
    """Remove the files of killed feeds. One with a random name would otherwise stay forever."""
    for path in folder().glob(path_of("*").name):
        with suppress(FileNotFoundError, UsageError):
            fd = open_private(path, os.O_RDWR)
            if _lock(fd, fcntl.LOCK_EX):
                remove(fd, path)
            os.close(fd)


def remove(fd: int, path: Path) -> None:
    with suppress(FileNotFoundError):
        if _is_at(fd, path):
            path.unlink()


def is_held(fd: int) -> bool:
    """Return whether the owner or a worker is alive. The caller must have opened `fd` itself."""
    if not _lock(fd, fcntl.LOCK_SH):
        return True
    fcntl.flock(fd, fcntl.LOCK_UN)
    return False


def _lock(fd: int, kind: int) -> bool:
    try:
        fcntl.flock(fd, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _is_at(fd: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(fd), path.lstat())
    except FileNotFoundError:
        return False

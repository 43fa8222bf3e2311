"""The files of a recording: how they are named, and how each gets a single writer."""

import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

_EXISTS = "it already exists, and a recording is never overwritten"
_IN_USE = "another recording is being written to it"


class RecordingFolder:
    """A folder that any number of runs record into. Each part is named for its UTC time."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.newest_parts: deque[Path] = deque(maxlen=100)
        self._last_ms = 0

    def __fspath__(self) -> str:
        return str(self.path)

    def create_part(self, ns: int) -> tuple[Path, BinaryIO]:
        """Open a new file, such as `20260131T140000.002Z.jsonl.gz`."""
        with suppress(FileExistsError):  # If it is a file, opening gives the clearer error.
            self.path.mkdir(parents=True, exist_ok=True)
        while True:
            # The names of one run stay in order even if the clock steps back.
            self._last_ms = max(self._last_ms + 1, ns // 10**6)
            seconds, ms = divmod(self._last_ms, 1000)
            stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(seconds))
            path = self.path / f"{stamp}.{ms:03}Z.jsonl.gz"
            with suppress(FileExistsError):
                file = _lock_empty(path.open("xb"), path)
                self.newest_parts.append(path)
                return path, file


def claim(path: Path) -> BinaryIO:
    """Open a new or empty file as its only writer, or else a pipe or a device. Raises OSError."""
    if path.exists() and not path.is_file():
        return path.open("ab")
    if sys.platform == "win32":
        # There is no `flock`, but a file that another writer has open cannot be deleted.
        if path.exists() and path.stat().st_size:
            raise FileExistsError(_EXISTS)
        path.unlink(missing_ok=True)
        return path.open("xb")
    return _lock_empty(path.open("ab"), path)


def delete_unless_in_use(path: Path) -> None:
    with suppress(OSError):
        with path.open("rb") as file:
            _lock(file)
        path.unlink()


def _lock_empty(file: BinaryIO, path: Path) -> BinaryIO:
    try:
        _lock(file)
        if path.stat().st_size:
            raise FileExistsError(_EXISTS)
    except OSError:
        file.close()
        raise
    return file


def _lock(file: BinaryIO) -> None:
    """The system releases the lock when the file is closed, even by `kill -9`."""
    if sys.platform != "win32":
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FileExistsError(_IN_USE) from None
        except OSError:
            pass  # Some network file systems have no locks. The check of the size remains.


def part_path(path: Path, number: int) -> Path:
    """Part 1 of `day.jsonl.gz` is `day.000001.jsonl.gz`."""
    ending = "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :])
    return path.with_name(f"{path.name.removesuffix(ending)}.{number:06}{ending}")


def existing_parts(path: Path) -> set[Path]:
    """The file and its numbered parts, of those that exist and are ordinary files."""

    def belongs(other: Path) -> bool:
        numbers = (int(word) for word in other.name.split(".") if word.isdecimal())
        return other == path or any(other == part_path(path, number) for number in numbers)

    with suppress(OSError, ValueError):
        found = filter(belongs, path.parent.iterdir())
        return {each for each in found if each.is_file() and not each.is_symlink()}
    return set()

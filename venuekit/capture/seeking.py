"""Which files a replay needs, and in what order, judged from their first and last few records."""

import logging
import os
import re
import zlib
from collections.abc import Iterable
from contextlib import closing, suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import msgspec

from venuekit.capture.lines import MEMBER_BYTES_MAX
from venuekit.capture.reader import Reader
from venuekit.capture.records import FORMAT, Header, Open
from venuekit.model.errors import RecordingError, excerpt
from venuekit.model.log import log

_ENDINGS = (".jsonl", ".jsonl.gz")
_GZIP_MAGIC, _GZIP = b"\x1f\x8b\x08", 31
_HEAD_BYTES = 4096
_MEMBERS_TRIED = 4
# An `open` that a later part restates has the time at which its connection opened.
_TIME = re.compile(rb'^\{"type":"(?!open")\w+","ns":(\d{1,19})[,}]', re.MULTILINE)
_decode_header = msgspec.json.Decoder(Header).decode


class RecordedFile(NamedTuple):
    """A file, with what its beginning says. A field is None if that is unknown."""

    path: Path
    recording: str | None = None
    part: int | None = None
    first_ns: int | None = None


def find_files(paths: Iterable[str | os.PathLike[str]], *, dated: bool) -> list[RecordedFile]:
    """The files, a folder standing for its recordings. A named file is opened only if `dated`."""
    found = []
    for path in map(Path, paths):
        if os.path.isdir(path):
            found += _list_folder(path)
        else:
            Reader(path)  # It raises for a missing file, even one that a window would skip.
            found.append(_read_head(path) if dated and path.is_file() else RecordedFile(path))
    return found


def by_recording(files: Iterable[RecordedFile]) -> list[list[RecordedFile]]:
    """Each recording's parts in order, and the recordings by the time at which they begin."""
    groups: dict[object, list[RecordedFile]] = {}
    key: object = None
    for file in dict.fromkeys(files):
        # A file that was cut before its header ended stays with the one before it.
        is_blank = file.recording is None and file.first_ns is None and file.path.is_file()
        key = key if is_blank and groups else file.recording or file.path
        groups.setdefault(key, []).append(file)
    for parts in groups.values():
        if all(each.part for each in parts):
            parts.sort(key=lambda each: each.part or 0)
    return sorted(groups.values(), key=lambda parts: parts[0].first_ns or 0)


def within(
    files: list[RecordedFile], start_ns: int | None, end_ns: int | None
) -> list[RecordedFile]:
    """The files that may hold records of the window, or the state with which it opens."""

    def is_over(file: RecordedFile, following: RecordedFile | None) -> bool:
        if start_ns is None or file.first_ns is None or file.first_ns >= start_ns:
            return False
        is_same = following and file.recording and following.recording == file.recording
        if following and is_same and (following.first_ns or 0) >= file.first_ns:
            return (following.first_ns or 0) < start_ns
        return (_read_last_ns(file.path) or start_ns) < start_ns

    return [
        file
        for file, following in pairwise([*files, None])
        if file
        and (end_ns is None or (file.first_ns or 0) < end_ns)
        and not is_over(file, following)
    ]


def _list_folder(folder: Path) -> list[RecordedFile]:
    try:
        with os.scandir(folder) as entries:
            names = sorted(entry.name for entry in entries if entry.is_file())
    except OSError as error:
        raise RecordingError(
            f"Cannot read {excerpt(folder)}: {error.strerror}. Check the folder."
        ) from None
    files = []
    for name in names:
        if name.lower().endswith(_ENDINGS) and not name.startswith("."):
            try:
                files.append(_read_head(folder / name, strict=True))
            except RecordingError as error:
                log(logging.WARNING, "A file of the folder is left out. %s", error)
    if not files:
        raise RecordingError(
            f"The folder {excerpt(folder)} has no recording whose name ends in .jsonl or "
            ".jsonl.gz. Name another folder, or the files themselves."
        )
    return [file for parts in by_recording(files) for file in parts]


def _read_head(path: Path, *, strict: bool = False) -> RecordedFile:
    """With `strict`, raises RecordingError if the file has no header."""
    # A folder may have thousands of parts, so our own spelling is read without a `Reader`.
    with suppress(OSError, ValueError, zlib.error, msgspec.DecodeError), path.open("rb") as file:
        text = file.read(_HEAD_BYTES)
        if text.startswith(_GZIP_MAGIC):
            inflater = zlib.decompressobj(_GZIP)
            text = inflater.decompress(text, _HEAD_BYTES)
            # We write the header as a member of its own.
            text += zlib.decompressobj(_GZIP).decompress(inflater.unused_data, _HEAD_BYTES)
        first = _decode_header(text.partition(b"\n")[0])
        if first.format == FORMAT and (time := _TIME.search(text)):
            return RecordedFile(path, first.recording, first.part, int(time[1]))
    header, first_ns = None, None
    try:
        with closing(Reader(path).read(warn=False)) as records:
            for record in records:
                if isinstance(record, Header):
                    header = header or record
                elif type(record) is not Open and (first_ns := getattr(record, "ns", None)):
                    break
    except RecordingError:  # Playing the file will raise it again, in its place among the events.
        if strict and header is None:
            raise
    if header is None:
        return RecordedFile(path)
    return RecordedFile(path, header.recording, header.part, first_ns)


def _read_last_ns(path: Path) -> int | None:
    """The time of the last record, where that can be had without reading the whole file."""
    with suppress(OSError), path.open("rb") as file:
        is_packed = file.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
        file.seek(max(file.seek(0, os.SEEK_END) - MEMBER_BYTES_MAX, 0))
        text = _last_member(file.read()) if is_packed else file.read()
        time = _TIME.match(text.rstrip().rpartition(b"\n")[2])
        return int(time[1]) if time else None
    return None


def _last_member(tail: bytes) -> bytes:
    at = len(tail)
    for _ in range(_MEMBERS_TRIED):  # Compressed data can hold the magic bytes by chance.
        if (at := tail.rfind(_GZIP_MAGIC, 0, at)) < 0:
            break
        with suppress(zlib.error):
            inflater = zlib.decompressobj(_GZIP)
            text = inflater.decompress(tail[at:], 2 * MEMBER_BYTES_MAX)
            if inflater.eof and not inflater.unused_data:
                return text
    return b""

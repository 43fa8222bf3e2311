"""Reading a recording, a line at a time."""

import codecs
import gzip
import io
import json
import logging
import os
import zipfile
import zlib
from collections.abc import Generator
from contextlib import ExitStack, closing
from decimal import Decimal
from pathlib import Path
from typing import Any, cast, get_args

import msgspec

from venuekit.capture.records import FORMAT, VERSION, Header, Record
from venuekit.model.errors import RecordingError, excerpt
from venuekit.model.log import log

LINE_BYTES_MAX = 256 * 2**20
# The recording inside the archive that `venuekit check --report` writes.
ARCHIVE_MEMBER = "recording.jsonl"

_COMMENTS = (b"#", b"//")
_BLANKS = b"\0 \t\r\n"
_HALF_TOKEN = b"0123456789+-.abcdefABCDEFu\\"
_TYPES = {kind.__struct_config__.tag: kind for kind in get_args(Record)}
_WORDS = {
    "type",
    "format",
    "venue",
    "segment",
    "channel",
    "kind",
    "right",
    "state",
    "step",
    "cause",
}
_decode = msgspec.json.Decoder(Record).decode
_decode_loosely = msgspec.json.Decoder(float_hook=Decimal).decode
_decode_lax = msgspec.json.Decoder(Record, strict=False).decode


class Reader:
    """A reader of one recording: plain, gzipped or in a report. Its errors name the line.

    A file that stops in mid-line, as a crash leaves it, is read up to the cut, with a warning.
    If it `follows` another, the cut may come before the end of its header.
    """

    def __init__(self, path: str | os.PathLike[str], *, follows: bool = False) -> None:
        self.path = Path(path)
        self.follows = follows
        self.line_number = 0
        self._file: io.BufferedReader | None = None
        try:
            self.bytes_total = self.path.stat().st_size
        except (OSError, ValueError) as error:
            raise self._cannot_read(error) from None

    @property
    def bytes_read(self) -> int:
        if self._file is None:
            return 0
        can_tell = not self._file.closed and self._file.seekable()
        return self._file.tell() if can_tell else self.bytes_total

    def error(self, problem: str) -> RecordingError:
        return RecordingError(f"{excerpt(self.path)}, line {self.line_number}: {problem}")

    def read(self, *, warn: bool = True) -> Generator[Header | Record, None, None]:
        """The first item is a Header. Files that were joined with `cat` have more."""
        begun, cut, cut_line = False, None, 0
        lines = self._lines()
        try:
            for line in lines:
                if begun and cut is None:
                    try:
                        yield _decode(line)
                        continue
                    except (msgspec.DecodeError, ValueError, RecursionError):
                        pass
                # A power cut can leave zeros in place of the end of a file.
                zeroed, line = b"\0" in line, line.removeprefix(codecs.BOM_UTF8)
                line = line.rstrip(_BLANKS).lstrip()
                if line.startswith(_COMMENTS) or not (line or (zeroed and cut is None)):
                    continue
                if cut is not None:
                    raise cut
                try:
                    item = self._read_odd_line(line, begun)
                except (msgspec.DecodeError, ValueError, RecursionError) as error:
                    cut, cut_line = self._damaged(error, begun), self.line_number
                    if not _stops_short(line):
                        raise cut from None
                    continue
                begun = True
                if item is not None:
                    yield item
        except EOFError:
            cut = cut or self.error("the compressed data stops short.")
            cut_line = cut_line or self.line_number + 1
        except (OSError, UnicodeError, zlib.error, zipfile.BadZipFile) as error:
            raise self._cannot_read(error) from None
        finally:
            lines.close()
        if not (begun or self.follows):
            raise cut or RecordingError(f"{excerpt(self.path)} is empty: it is not a recording.")
        if warn and (cut is not None or not begun):
            log(
                logging.WARNING,
                "%s is cut off (truncated) at line %d, as after a crash; replayed up to the cut",
                *(excerpt(self.path), cut_line or 1),
            )

    def _lines(self) -> Generator[bytes, None, None]:
        self.line_number = 0
        with self.path.open("rb") as self._file, ExitStack() as stack:
            file: io.BufferedReader | gzip.GzipFile = self._file
            if self._file.peek(2)[:2] == b"\x1f\x8b":
                file = gzip.GzipFile(fileobj=self._file)
            elif self._file.peek(4)[:4] == b"PK\x03\x04":
                file = self._open_member(stack.enter_context(zipfile.ZipFile(self._file)))
            with file, closing(_split(file)) as lines:
                for line in lines:
                    self.line_number += 1
                    if len(line) >= LINE_BYTES_MAX:
                        raise self.error(f"it is over the limit of {LINE_BYTES_MAX:,} bytes.")
                    yield line

    def _open_member(self, archive: zipfile.ZipFile) -> io.BufferedReader:
        try:
            return io.BufferedReader(cast(io.RawIOBase, archive.open(ARCHIVE_MEMBER)))
        except (KeyError, RuntimeError):  # It is missing, encrypted or packed in an unknown way.
            raise RecordingError(
                f"{excerpt(self.path)} is an archive with no readable {ARCHIVE_MEMBER}. "
                "Unpack it, and name the recording."
            ) from None

    def _read_odd_line(self, line: bytes, begun: bool) -> Header | Record | None:
        """Read a line leniently: any letter case, quoted numbers, unknown types and fields."""
        found = _decode_loosely(line)
        if not isinstance(found, dict):
            raise self.error("it is not a JSON object. A recording has one object on each line.")
        fields = {key.strip().lower(): _whole(value) for key, value in found.items()}
        for key in _WORDS & fields.keys():
            if isinstance(fields[key], str):
                fields[key] = fields[key].strip().lower()
        try:
            if not begun or ("format" in fields and "type" not in fields):
                return self._read_header(fields)
            if not isinstance(fields.get("type"), str):
                raise self.error("it has no `type`. Mend or delete the line.")
            if (kind := _TYPES.get(fields["type"])) is None:
                return None
            known = {k: v for k, v in fields.items() if k == "type" or k in kind.__struct_fields__}
            record: Record = _decode_lax(msgspec.json.encode(known))
        except msgspec.ValidationError as error:
            raise self.error(f"{excerpt(error)}. Mend or delete the line.") from None
        return record

    def _read_header(self, fields: dict[str, Any]) -> Header:
        if fields.get("format") != FORMAT:
            raise self._not_a_recording()
        header = msgspec.convert(fields, Header, strict=False)
        if header.version != VERSION:
            raise self.error(
                f"it is in format version {header.version}, and this release reads version "
                f"{VERSION}. Upgrade venuekit."
            )
        return header

    def _damaged(self, error: Exception, begun: bool) -> RecordingError:
        if not begun:
            return self._not_a_recording()
        return self.error(f"it is damaged ({excerpt(error)}). Mend or delete the line.")

    def _not_a_recording(self) -> RecordingError:
        header = msgspec.json.encode(Header(FORMAT, VERSION)).decode()
        return self.error(
            f"this is not a recording, which begins with {header}. "
            "`venuekit watch --record FILE` makes one."
        )

    def _cannot_read(self, error: Exception) -> RecordingError:
        cause = getattr(error, "strerror", None) or error
        return RecordingError(
            f"Cannot read {excerpt(self.path)}: {excerpt(cause)}. Check the file."
        )


def _split(file: io.BufferedReader | gzip.GzipFile) -> Generator[bytes, None, None]:
    """Lines in UTF-8. Only a file in UTF-16, or with CR line endings, is decoded first."""
    start = file.peek(4096)
    encoding = json.detect_encoding(start) if start.strip(b"\0") else "utf-8"
    if encoding.startswith("utf-8") and (b"\n" in start or b"\r" not in start):
        while line := file.readline(LINE_BYTES_MAX):
            yield line
        return
    with io.TextIOWrapper(file, encoding, errors="surrogateescape") as decoded:
        while text := decoded.readline(LINE_BYTES_MAX):
            yield text.encode(errors="surrogateescape")


def _stops_short(line: bytes) -> bool:
    """Whether a line that cannot be read could be the beginning of a good one."""
    try:
        # msgspec calls half a number, or half a pair of escapes, malformed.
        _decode_loosely(line.rstrip(_HALF_TOKEN))
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        return line[:1] in b"{" and "truncated" in str(error)
    return False


def _whole(value: Any) -> Any:
    """Turn 1.0 into 1 exactly. A float would round a time in nanoseconds."""
    if isinstance(value, Decimal) and abs(value.adjusted()) < 30 and value == int(value):
        return int(value)
    return value

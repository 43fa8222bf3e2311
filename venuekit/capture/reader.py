"""Reading a recording, a line at a time."""

import codecs
import gzip
import io
import logging
import os
import zlib
from collections.abc import Generator
from decimal import Decimal
from pathlib import Path
from typing import Any, get_args

import msgspec

from venuekit.capture.records import FORMAT, VERSION, Header, Record
from venuekit.model.errors import RecordingError, excerpt
from venuekit.model.log import log

LINE_BYTES_MAX = 256 * 2**20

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
    """Iterates over one file, plain or gzipped. Raises RecordingError, which names the line.

    A file that stops in mid-line, as a crash leaves it, is read up to the cut, with a warning.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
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
        return (
            self._file.tell()
            if not self._file.closed and self._file.seekable()
            else self.bytes_total
        )

    def error(self, problem: str) -> RecordingError:
        return RecordingError(f"{excerpt(self.path)}, line {self.line_number}: {problem}")

    def read(self, *, warn: bool = True) -> Generator[Header | Record, None, None]:
        """The first item is a Header. Files that were joined with `cat` have more."""
        begun, damage, cut_line = False, None, 0
        lines = self._lines()
        try:
            for line in lines:
                if damage is not None and line.strip(b"\0 \t\r\n"):
                    raise damage
                if begun and damage is None:
                    try:
                        yield _decode(line)
                        continue
                    except (msgspec.DecodeError, ValueError, RecursionError):
                        pass
                if damage is None and (line := line.removeprefix(codecs.BOM_UTF8).strip()):
                    try:
                        item = self._read_odd_line(line, begun)
                    except (msgspec.DecodeError, ValueError, RecursionError) as error:
                        damage, cut_line = self._damaged(error, begun), self.line_number
                        continue
                    begun = True
                    if item is not None:
                        yield item
        except EOFError:
            damage = damage or self.error("the compressed data stops short.")
            cut_line = cut_line or self.line_number + 1
        except (OSError, zlib.error) as error:
            raise self._cannot_read(error) from None
        finally:
            lines.close()
        if not begun:
            raise damage or RecordingError(f"{excerpt(self.path)} is empty: it is not a recording.")
        if damage is not None and warn:
            log(
                logging.WARNING,
                "%s is cut off (truncated) at line %d, as after a crash; replayed up to the cut",
                *(excerpt(self.path), cut_line),
            )

    def _lines(self) -> Generator[bytes, None, None]:
        self.line_number = 0
        with self.path.open("rb") as self._file:
            file: io.BufferedIOBase = self._file
            if self._file.peek(2)[:2] == b"\x1f\x8b":
                file = gzip.GzipFile(fileobj=self._file)
            with file:
                while line := file.readline(LINE_BYTES_MAX):
                    self.line_number += 1
                    if len(line) == LINE_BYTES_MAX:
                        raise self.error(f"it is over the limit of {LINE_BYTES_MAX:,} bytes.")
                    yield line

    def _read_odd_line(self, line: bytes, begun: bool) -> Header | Record | None:
        """Forgive letter case, quoted numbers, and the types and fields of later versions."""
        if line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise self.error("it is UTF-16. Save the file as UTF-8.")
        found = _decode_loosely(line)
        if not isinstance(found, dict):
            raise self.error("it is not a JSON object. A recording has one object on each line.")
        fields: dict[str, Any] = {key.strip().lower(): value for key, value in found.items()}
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

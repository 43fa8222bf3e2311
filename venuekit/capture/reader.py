"""Reading a recording, a line at a time."""

import codecs
import io
import json
import logging
import os
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, cast, get_args

import msgspec

from venuekit.capture.members import LINE_BYTES_MAX, DamagedMember, is_gzip, unpack
from venuekit.capture.records import FORMAT, VERSION, Cut, End, Header, Record
from venuekit.model.errors import RecordingError, excerpt
from venuekit.model.log import log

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

    A file that stops short, as a crash leaves it, is read up to the cut, with a warning and a
    `Cut` record. If it is `among_others`, the cut may come before the end of its header.
    """

    def __init__(self, path: str | os.PathLike[str], *, among_others: bool = False) -> None:
        self.path = Path(path)
        self.among_others = among_others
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
        begun, awaits_end, cut, cut_line = False, False, None, 0
        self.line_number, files = 0, ExitStack()
        try:
            for line in _split(self._open(files)):
                self.line_number += 1
                if len(line) >= LINE_BYTES_MAX:
                    raise self.error(f"it is over the limit of {LINE_BYTES_MAX:,} bytes.")
                if begun and cut is None:
                    try:
                        record = _decode(line)
                    except (msgspec.DecodeError, ValueError, RecursionError):
                        pass
                    else:
                        if type(record) is not End:
                            yield record
                            continue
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
                if zeroed:
                    cut = self.error("it is damaged (zeros follow it). Mend or delete the line.")
                if isinstance(item, Header):
                    if awaits_end:
                        yield self._note_cut(self.line_number, warn)
                    awaits_end = item.has_end
                if isinstance(item, End):
                    awaits_end = False
                elif item is not None:
                    yield item
        except EOFError:
            cut = cut or self.error("the compressed data stops short.")
        except DamagedMember as error:
            self.line_number += 1
            raise self.error(
                f"the compressed data is damaged from here on ({excerpt(error)}). "
                "Use another copy of the file, or leave it out."
            ) from None
        except (OSError, UnicodeError, zlib.error, zipfile.BadZipFile) as error:
            raise self._cannot_read(error) from None
        finally:
            files.close()
        if not (begun or self.among_others):
            raise cut or RecordingError(f"{excerpt(self.path)} is empty: it is not a recording.")
        if cut is not None or awaits_end or not begun:
            marker = self._note_cut(cut_line or self.line_number + 1, warn)
            if begun:
                yield marker

    def _note_cut(self, line_number: int, warn: bool) -> Cut:
        if warn:
            log(
                logging.WARNING,
                "%s is cut off (truncated) at line %d, as after a crash; replayed up to the cut",
                *(excerpt(self.path), line_number),
            )
        return Cut()

    def _open(self, files: ExitStack) -> io.BufferedReader:
        self._file = file = files.enter_context(self.path.open("rb"))
        if is_gzip(start := file.peek(4)):
            return files.enter_context(unpack(file))
        if start.startswith(b"PK\x03\x04"):
            archive = files.enter_context(zipfile.ZipFile(file))
            return files.enter_context(self._open_member(archive))
        return file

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


def _split(file: io.BufferedReader) -> Iterator[bytes]:
    """Lines in UTF-8. Only a file in UTF-16, or with CR line endings, is decoded first."""
    start = file.peek(4096)
    encoding = json.detect_encoding(start) if start.strip(b"\0") else "utf-8"
    # The beginning of a line and then zeros can look like UTF-16 or UTF-32.
    is_utf8 = encoding.startswith("utf-8") or b"\0" not in start.rstrip(b"\0")
    if is_utf8 and (b"\n" in start or b"\r" not in start):
        return iter(partial(file.readline, LINE_BYTES_MAX), b"")
    return _split_decoded(file, encoding)


def _split_decoded(file: io.BufferedReader, encoding: str) -> Iterator[bytes]:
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

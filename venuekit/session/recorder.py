"""One connection's share of a recording, with its secrets blanked out. No I/O of its own."""

import json
from collections.abc import Callable, Iterable, Sequence
from urllib.parse import quote, quote_plus

from venuekit.book.ladder import FastPath
from venuekit.capture.records import Recv, Send
from venuekit.capture.writer import Writer
from venuekit.model.fault import Fault
from venuekit.wire.frames import Binary

BLANK = "[secret]"
_STUMP_MIN = 4


class Secrets:
    """Values that must not be repeated, in the spellings that URLs and JSON give them."""

    def __init__(self, values: Iterable[str] = ()) -> None:
        spellings = {
            spelling
            for value in values
            if value
            for spelling in (value, quote(value), quote(value, safe=""), quote_plus(value))
        }
        spellings |= {json.dumps(spelling)[1:-1] for spelling in spellings}
        spellings |= {spelling.replace("/", "\\/") for spelling in spellings}
        self._spellings = sorted(spellings, key=len, reverse=True)

    def __bool__(self) -> bool:
        return bool(self._spellings)

    def scrub(self, text: str) -> str:
        for spelling in self._spellings:
            text = text.replace(spelling, BLANK)
        if "…" in text:  # An excerpt may have been cut in the middle of a secret.
            for spelling in self._spellings:
                for length in range(len(spelling) - 1, _STUMP_MIN - 1, -1):
                    text = text.replace(f"{spelling[:length]}…", f"{BLANK}…")
        return text

    def scrub_fault(self, fault: Fault) -> Fault:
        return Fault(fault.reason, self.scrub(fault.detail))

    def scrub_bytes(self, data: bytes) -> bytes:
        for spelling in self._spellings:
            data = data.replace(spelling.encode(), BLANK.encode())
        return data


class SessionRecorder:
    """Records a session's frames, each before the steps that its events make a handler take."""

    def __init__(self, writer: Writer, conn: int, secrets: Secrets) -> None:
        self.write = writer.write
        self._writer = writer
        self._conn = conn
        self._secrets = secrets
        self._has_secrets = bool(secrets)

    def sent(self, text: str, ns: int) -> None:
        self.write(Send(ns, self._conn, self._secrets.scrub(text)))

    def receive(
        self,
        frames: Sequence[bytes],
        moment: tuple[int, float],
        fast_path: FastPath,
        decode: Callable[[bytes, tuple[int, float]], None],
    ) -> None:
        """Offer each frame to the fast path, or else to `decode`, which must call `decoded`."""
        writer, at = self._writer, 0
        writer.begin_batch(moment[0], self._conn)
        try:
            if self._has_secrets and any(self._secrets.scrub_bytes(f) != f for f in frames):
                for frame in frames:  # The fast path would record a frame as it is.
                    decode(frame, moment)
                return
            while (at := fast_path.run(frames, at, moment, writer.frames)) < len(frames):
                decode(frames[at], moment)
                at += 1
        finally:
            writer.end_batch()

    def decoded(self, frame: bytes, unwrapped: bytes, ns: int) -> None:
        if self._has_secrets and (scrubbed := self._secrets.scrub_bytes(unwrapped)) != unwrapped:
            # Recorded unwrapped, as text, since a secret cannot be cut out of a compressed frame.
            self.write(Recv(ns, self._conn, scrubbed.decode(errors="replace")))
        elif type(frame) is not Binary:
            self._writer.frames.append(frame)
        elif self._has_secrets and not unwrapped:
            # It could not be unwrapped, so it cannot be searched for a secret.
            self.write(Recv(ns, self._conn, base64=b""))
        else:
            self.write(Recv(ns, self._conn, base64=bytes(frame)))

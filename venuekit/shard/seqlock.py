"""A value in shared memory, with one writer at a time and readers that take no lock.

A slot is a version and two halves. Version `v` is written to half `v % 2` before the version is
updated, so a writer that dies leaves the current half intact. Python has no memory fences and Arm
can reorder stores, so a reader accepts its copy only if the version and digest in it match.
"""

import os
import struct
from hashlib import blake2b

LINE_BYTES = 64
_DIGEST_BYTES = 8
_STAMP = struct.Struct("=QI")  # The version, and the length of the value.
_HEAD_BYTES = _DIGEST_BYTES + _STAMP.size
_TRIES_MAX = 200


def whole_lines(size: int) -> int:
    """Round up, so that two writers never share a cache line."""
    return -(-size // LINE_BYTES) * LINE_BYTES


def slot_bytes(value_bytes_max: int) -> int:
    return LINE_BYTES + 2 * whole_lines(_HEAD_BYTES + value_bytes_max)


class SeqlockSlot:
    """One slot. `words` views `memory` as 8-byte words, so that a version is one aligned access."""

    __slots__ = ("_half_bytes", "_halves", "_memory", "_word", "_words")

    def __init__(self, memory: memoryview, words: memoryview, start: int, size: int) -> None:
        self._memory = memory
        self._words = words
        self._word = start // words.itemsize
        self._half_bytes = (size - LINE_BYTES) // 2
        self._halves = (start + LINE_BYTES, start + LINE_BYTES + self._half_bytes)

    def version(self) -> int:
        """Return the version, which is 0 until the first write."""
        return self._words[self._word]

    def write(self, value: bytes) -> None:
        if _HEAD_BYTES + len(value) > self._half_bytes:
            raise ValueError(f"{len(value)} bytes do not fit in a slot of {self._half_bytes}")
        version = self._words[self._word] + 1
        body = _STAMP.pack(version, len(value)) + value
        half = blake2b(body, digest_size=_DIGEST_BYTES).digest() + body
        start = self._halves[version & 1]
        self._memory[start : start + len(half)] = half
        self._words[self._word] = version

    def read(self) -> tuple[int, bytes] | None:
        """Return the version and the value, or None if no intact value could be read."""
        memory = self._memory
        for _ in range(_TRIES_MAX):
            if not (version := self._words[self._word]):
                break
            start = self._halves[version & 1]
            length = _STAMP.unpack_from(memory, start + _DIGEST_BYTES)[1]
            half = memory[start : start + min(_HEAD_BYTES + length, self._half_bytes)].tobytes()
            body = half[_DIGEST_BYTES:]
            if body.startswith(_STAMP.pack(version, length)) and half.startswith(
                blake2b(body, digest_size=_DIGEST_BYTES).digest()
            ):
                return version, half[_HEAD_BYTES:]
            os.sched_yield()
        return None

# cython: language_level=3, boundscheck=False, wraparound=False
"""The compiled version of `join_ascii` in lines.py."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.string cimport memcpy

cdef extern from "_escape.h" nogil:
    bint escapes_blocks
    void prepare_escaping()
    size_t escape_blocks(const char* text, size_t length, char** out)

prepare_escaping()

cdef enum:
    UNLOCK_FROM_BYTES = 262144


cdef inline char* escape(const char* text, Py_ssize_t length, char* out) noexcept nogil:
    """Return the end of what was written, or NULL if the text is not printable ASCII."""
    cdef signed char letter, least = c' '
    cdef Py_ssize_t index, done = escape_blocks(text, length, &out) if escapes_blocks else 0
    # No branches, since quotes are too many and too irregular to predict.
    for index in range(done, length):
        letter = text[index]
        least = min(least, letter)
        out[0] = c'\\'
        out += (letter == c'"') | (letter == c'\\')
        out[0] = letter
        out += 1
    return out if least == c' ' else NULL


def join_ascii(bytes start not None, frames):
    cdef tuple fixed = tuple(frames)  # No other thread can change it while the GIL is released.
    cdef Py_ssize_t room = 0, length
    cdef bytes frame
    cdef const char* text
    for frame in fixed:
        room += len(start) + 2 * len(frame) + 3
    cdef char* lines = <char*>PyMem_Malloc(room)
    if lines == NULL:
        raise MemoryError()
    cdef char* out = lines
    try:
        for frame in fixed:
            memcpy(out, <const char*>start, len(start))
            out += len(start)
            text, length = frame, len(frame)
            if length < UNLOCK_FROM_BYTES:
                out = escape(text, length, out)
            else:
                with nogil:
                    out = escape(text, length, out)
            if out == NULL:
                return None
            memcpy(out, b'"}\n', 3)
            out += 3
        return PyBytes_FromStringAndSize(lines, out - lines)
    finally:
        PyMem_Free(lines)

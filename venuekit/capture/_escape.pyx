# cython: language_level=3, boundscheck=False, wraparound=False
"""The compiled version of `join_ascii` in lines.py."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.string cimport memcpy


def join_ascii(bytes start not None, list frames not None):
    cdef Py_ssize_t room = 0, index
    cdef bytes frame
    for frame in frames:
        room += len(start) + 2 * len(frame) + 3
    cdef char* lines = <char*>PyMem_Malloc(room)
    if lines == NULL:
        raise MemoryError()
    cdef char* out = lines
    cdef const signed char* text
    cdef signed char letter, least = c' '
    try:
        for frame in frames:
            memcpy(out, <const char*>start, len(start))
            out += len(start)
            text = <const signed char*><const char*>frame
            # No branches, since quotes are too many and too irregular to predict.
            for index in range(len(frame)):
                letter = text[index]
                least = min(least, letter)
                out[0] = c'\\'
                out += (letter == c'"') | (letter == c'\\')
                out[0] = letter
                out += 1
            memcpy(out, b'"}\n', 3)
            out += 3
        return PyBytes_FromStringAndSize(lines, out - lines) if least == c' ' else None
    finally:
        PyMem_Free(lines)

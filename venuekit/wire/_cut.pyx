# cython: language_level=3, boundscheck=False, wraparound=False
"""The compiled `frames.cut_usual`."""

from cpython.bytes cimport PyBytes_FromStringAndSize


def cut_usual(bytes data not None, Py_ssize_t at, list messages not None):
    cdef const unsigned char* raw = data
    cdef Py_ssize_t size = len(data), start, length
    while 0 <= at <= size - 4 and raw[at] == 0x81 and raw[at + 1] <= 126:
        start, length = at + 2, raw[at + 1]
        if length == 126:
            start, length = at + 4, raw[at + 2] << 8 | raw[at + 3]
        if length > size - start:
            break
        messages.append(PyBytes_FromStringAndSize(<const char*>raw + start, length))
        at = start + length
    return at

# cython: language_level=3, boundscheck=False, wraparound=False
"""The compiled `frames.cut_usual` and `tls.drain`."""

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_Resize
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.string cimport memcpy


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


def drain(read, incoming, bytearray record not None, bytearray plain not None):
    cdef Py_ssize_t count, pending, at = len(plain)
    most = len(record)
    try:
        while (pending := incoming.pending) > 0:
            count = read(most, record)
            if not 0 < count <= len(record):
                return False
            if at + count > len(plain):  # Once: what is pending decrypts to less than its size.
                PyByteArray_Resize(plain, at + count + pending)
            memcpy(PyByteArray_AS_STRING(plain) + at, PyByteArray_AS_STRING(record), count)
            at += count
        return True
    finally:
        del plain[at:]

# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False, binding=False
"""The compiled `frames.cut_usual`, and the classes of `intake.py`, which documents them."""

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.object cimport PyObject_CallObject
from libc.errno cimport errno

import os
from importlib import import_module
from ssl import SSLError, SSLWantReadError, SSLZeroReturnError

cdef extern from *:
    """
    #ifdef _WIN32  /* There `read` takes no socket, and `Receiver` never asks for it. */
    #define read_socket(fd, buffer, size) (errno = EBADF, -1)
    #else
    #include <unistd.h>
    #define read_socket read
    #endif
    """
    Py_ssize_t read_socket(int fd, char* buffer, size_t size)

cdef enum:
    READ_BYTES = 64 * 1024
    RECORD_BYTES_MAX = 16 * 1024
    # More than the usual ciphers add to a record.
    RECORD_OVERHEAD_BYTES = 64

cdef object RECORD_SIZE = RECORD_BYTES_MAX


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


@cython.final
cdef class Buffer:
    """Bytes with a window on some of them, which is what others see of it as a buffer.

    Moving the window costs nothing, where a slice of a memoryview is a new object.
    """

    cdef char* items
    cdef Py_ssize_t capacity, start, length, exports

    def __dealloc__(self):
        PyMem_Free(self.items)

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.items + self.start, self.length, False, flags)
        self.exports += 1

    def __releasebuffer__(self, Py_buffer* view):
        self.exports -= 1

    cdef char* show(self, Py_ssize_t start, Py_ssize_t length) except NULL:
        cdef void* items
        if self.exports:
            raise BufferError("the buffer is still in use")
        if start + length > self.capacity:
            items = PyMem_Realloc(self.items, 2 * start + length)
            if items == NULL:
                raise MemoryError()
            self.items, self.capacity = <char*>items, 2 * start + length
        self.start, self.length = start, length
        return self.items + start


# Every connection reads through the same memory, which therefore stays in the processor's cache.
# `ssl` releases the GIL, so a buffer is out of this list for as long as a thread is using it.
cdef list spare_buffers = []


cdef inline Buffer borrow_buffer():
    return spare_buffers.pop() if spare_buffers else Buffer.__new__(Buffer)


@cython.final
cdef class Decrypter:
    cdef public bint is_drained, ended, closed
    cdef readonly object error
    cdef object read, write, incoming, outgoing

    def __cinit__(self, read, incoming, outgoing):
        self.read, self.write, self.incoming, self.outgoing = read, incoming.write, incoming, outgoing

    def decrypt(self, data, /):
        cdef Buffer buffer = borrow_buffer()
        self.take(data, buffer)
        return give_back(buffer)

    cdef int take(self, data, Buffer text) except -1:
        """Leave the window of `text` on the result. `data` may be that same buffer."""
        cdef Py_ssize_t size = 0, count
        # Asking what is pending costs a tenth of a record, so it is asked only near the end.
        cdef Py_ssize_t pending = self.write(data)
        cdef tuple arguments = (RECORD_SIZE, text)
        try:
            while not self.ended:
                if pending <= 0:
                    pending = self.incoming.pending
                    if pending <= 0:
                        break
                text.show(size, RECORD_BYTES_MAX)
                count = PyObject_CallObject(self.read, arguments)
                self.ended = not 0 < count <= RECORD_BYTES_MAX
                size += 0 if self.ended else count
                pending -= count + RECORD_OVERHEAD_BYTES
        except SSLWantReadError:
            pass
        except SSLZeroReturnError:
            self.ended = True
        except SSLError as error:
            self.ended, self.error = True, error
        self.is_drained = not (self.ended or self.closed or self.outgoing.pending)
        text.start, text.length = 0, size
        return 0


cdef inline bytes give_back(Buffer buffer):
    """Return a copy of what its window shows."""
    data = PyBytes_FromStringAndSize(buffer.items + buffer.start, buffer.length)
    if not buffer.exports:
        spare_buffers.append(buffer)
    return data


@cython.final
cdef class Intake:
    cdef object fileno
    cdef tuple layers
    cdef public bint enabled

    def __cinit__(self, fileno, layers):
        self.fileno, self.layers = fileno, tuple([<Decrypter?>layer for layer in layers])
        self.enabled = True

    def idle_fd(self):
        for layer in self.layers:
            if not (<Decrypter>layer).is_drained:
                return -1
        return self.fileno() if self.enabled else -1

    def read(self):
        cdef int fd = self.fileno()
        cdef Buffer buffer = borrow_buffer()
        # It does not wait, so it keeps the GIL.
        cdef Py_ssize_t count = read_socket(fd, buffer.show(0, READ_BYTES), READ_BYTES)
        cdef int number = errno
        buffer.length = max(count, 0)
        if count < 0:
            error = OSError(number, os.strerror(number))
            self.enabled = not import_module("venuekit.wire.intake").is_final(error)
            return give_back(buffer)
        self.enabled = count > 0
        for layer in self.layers:
            (<Decrypter>layer).take(buffer, buffer)
        return give_back(buffer)

# cython: language_level=3, auto_pickle=False, binding=False, nonecheck=True
"""The compiled classes of `queue_core.py` and `consumer_core.py`, which document them.

Those modules import this one as they load, so it reads their limits only when an object is made.
"""

cimport cython
from cpython.exc cimport PyErr_Restore
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF, Py_XDECREF
from cpython.time cimport time_ns as system_time_ns
from libc.limits cimport LLONG_MAX, LLONG_MIN
from libc.math cimport INFINITY

cdef extern from "Python.h":
    Py_ssize_t count_references "Py_REFCNT"(PyObject* item)
    bint PyCFunction_Check(object function)
    void* c_function_of "(void*)PyCFunction_GET_FUNCTION"(object function)
    ctypedef PyObject* (*iternextfunc)(PyObject*)
    ctypedef struct PyAsyncMethods:
        iternextfunc am_anext
    ctypedef struct TypeSlots "PyTypeObject":
        PyAsyncMethods* tp_as_async
        iternextfunc tp_iternext
    ctypedef struct PyStopIterationObject:
        PyObject* traceback
        PyObject* value

import time
from collections import deque
from importlib import import_module

from venuekit.model import events

cdef object append = deque.append
cdef object popleft = deque.popleft
cdef object BookUpdate = events.BookUpdate
cdef object Quote = events.Quote
cdef object Status = events.Status
cdef object Ticker = events.Ticker
cdef object Trade = events.Trade

include "_queue_core.pxi"
include "_consumer_core.pxi"

# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""The compiled price ladder. Each method is documented in the Python version, `ladder_py.py`."""

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.object cimport PyObject, PyTypeObject
from cpython.ref cimport Py_INCREF, Py_XDECREF
from cpython.tuple cimport PyTuple_SET_ITEM
from cpython.version cimport PY_VERSION_HEX
from libc.math cimport INFINITY
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcmp, memcpy, memmove, memset

cdef extern from "Python.h":
    """
    #define new_untracked(kind, items) PyObject_GC_NewVar(PyObject, kind, items)
    """
    object new_untracked(PyTypeObject* kind, Py_ssize_t items)
    object PyUnicode_New(Py_ssize_t length, Py_UCS4 highest)
    void* PyUnicode_DATA(object text)
    Py_ssize_t PyUnicode_GET_LENGTH(object text)
    bint PyObject_IS_GC(object item)
    void PyObject_GC_UnTrack(void* object)

import dataclasses
import decimal

from venuekit.book import data, ladder_py, layout, rules
from venuekit.book.template import parse_template
from venuekit.model import events

cdef object Decimal = decimal.Decimal
# It rounds nothing, and is quicker than `Decimal`, which looks up the caller's context.
cdef object create_decimal = decimal.Context(
    prec=decimal.MAX_PREC, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, clamp=0
).create_decimal
cdef object ZERO = Decimal(0)
cdef object Level = events.Level
cdef object BookUpdate = events.BookUpdate
cdef object BookData = data.BookData
cdef object Changes = events.Changes
cdef object tuple_new = tuple.__new__
cdef object unreadable = data.unreadable
cdef Py_ssize_t LEVELS_MAX = data.LEVELS_MAX
cdef int NESTING_MAX = ladder_py.NESTING_MAX


cdef inline void* resize(void* block, size_t size) except NULL:
    block = PyMem_Realloc(block, size)
    if block == NULL:
        raise MemoryError()
    return block


include "_numbers.pxi"
include "_json.pxi"
include "_levels.pxi"
include "_side.pxi"


@cython.final
@cython.no_gc
cdef class Ladder:
    cdef Side sides[2]
    cdef Format form
    cdef list keys  # Keeps alive what `form` points into.
    cdef Py_ssize_t window
    cdef Py_ssize_t low_water
    cdef Py_ssize_t capacity
    cdef readonly bint overfull
    cdef readonly bint crossed
    cdef readonly bint near_edge
    cdef readonly bint out_of_range
    cdef readonly bint alarm

    def __cinit__(
        self, level_format, Py_ssize_t window=0, Py_ssize_t low_water=1, bint positive_prices=False
    ):
        cdef int index
        self.sides[0].sign = 1
        self.sides[1].sign = -1
        self.window = window
        self.low_water = max(low_water, 1)
        self.keys = []
        self.form.head_min = 1 if positive_prices else INT64_MIN
        self.form.is_signed = level_format.signed
        places = level_format.price, level_format.size, level_format.side, level_format.count
        for index, place in enumerate(places):
            if place is not None:
                self.form.parts |= 1 << index
                self.form.places[index] = self.keep(place)
        if level_format.side is not None:
            for index in range(2):
                self.form.side_names[index] = self.keep(level_format.side_names[index])

    cdef Place keep(self, place) except *:
        cdef bytes key
        if not isinstance(place, str):
            return Place(place, NULL, 0)
        key = place.encode()
        self.keys.append(key)
        return Place(-1, key, len(key))

    def __dealloc__(self):
        cdef int index
        for index in range(2):
            compact(&self.sides[index], 0)
            PyMem_Free(self.sides[index].rungs)

    def apply(self, bids, asks):
        return self.take(bids, asks, &self.form)

    def load(self, bids, asks):
        cdef Format pairs = self.form
        pairs.places[0], pairs.places[1] = Place(0, NULL, 0), Place(1, NULL, 0)
        pairs.parts, pairs.is_signed = 3, False
        self.take(bids, asks, &pairs)

    def dump(self):
        return dump_side(&self.sides[0]), dump_side(&self.sides[1])

    cdef LazyChanges take(self, bids, asks, const Format* form):
        cdef LazyChanges changes = LazyChanges.__new__(LazyChanges)
        read_levels(bids, form, 1, changes.sides)
        read_levels(asks, form, -1, changes.sides)
        self.commit(changes.sides)
        if self.too_deep():
            raise data.too_deep()
        return changes

    cdef int commit(self, ChangeList* changes) except -1:
        update(&self.sides[0], &changes[0], self.window)
        update(&self.sides[1], &changes[1], self.window)
        self.review()
        return 0

    cdef inline bint too_deep(self) noexcept:
        return max(self.sides[0].count, self.sides[1].count) > LEVELS_MAX

    def bound(self, bid_edge, ask_edge):
        cdef Side* side
        cdef bytes text
        cdef int index
        cdef const char* start
        for index, edge in enumerate((bid_edge, ask_edge)):
            side = &self.sides[index]
            if edge is not None:
                text = str(edge).encode()
                start = text
                if read_number(start, start + len(text), &side.edge) != start + len(text):
                    raise unreadable(text)
                side.edge.head *= side.sign
                side.edge.tail *= side.sign
            side.bounded = edge is not None
        self.review()

    def expect_at_most(self, Py_ssize_t levels):
        self.capacity = levels
        self.review()

    def full_edges(self, Py_ssize_t limit):
        cdef int index
        return tuple([
            worst_price(&self.sides[index]) if self.sides[index].count >= max(limit, 1) else None
            for index in range(2)
        ])

    @property
    def bid(self):
        return best_level(&self.sides[0])

    @property
    def ask(self):
        return best_level(&self.sides[1])

    def top(self, Py_ssize_t depth):
        return best_levels(&self.sides[0], depth), best_levels(&self.sides[1], depth)

    def copy(self):
        cdef LazyChanges whole = LazyChanges.__new__(LazyChanges)
        export(&self.sides[0], 0, &whole.sides[0])
        export(&self.sides[1], 0, &whole.sides[1])
        return whole

    cdef void review(self) noexcept:
        cdef Side* bids = &self.sides[0]
        cdef Side* asks = &self.sides[1]
        self.crossed = bids.count > 0 and asks.count > 0 and not below(
            bids.rungs[bids.length - 1].price,
            bids.rungs[bids.length - 1].price_tail,
            -asks.rungs[asks.length - 1].price,
            -asks.rungs[asks.length - 1].price_tail,
        )
        self.near_edge = (
            (bids.bounded and bids.count < self.low_water)
            or (asks.bounded and asks.count < self.low_water)
        )
        self.out_of_range = (bids.bounded and not bids.count) or (asks.bounded and not asks.count)
        self.overfull = 0 < self.capacity < max(bids.count, asks.count)
        self.alarm = self.crossed or self.near_edge or self.overfull


include "_scalars.pxi"
include "_texts.pxi"
include "_layout.pxi"
include "_template.pxi"
include "_recent_ids.pxi"
include "_channels.pxi"
include "_fast_path.pxi"

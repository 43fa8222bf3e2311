# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""The compiled price ladder. `twin.py` says what each method does, and is its oracle in tests."""

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.object cimport PyObject
from cpython.ref cimport Py_INCREF, Py_XDECREF
from cpython.unicode cimport PyUnicode_DecodeASCII
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcmp, memcpy, memmove

import decimal

from venuekit.book import data
from venuekit.model import events

cdef object Decimal = decimal.Decimal
cdef object ZERO = Decimal(0)
cdef object Level = events.Level
cdef object Changes = events.Changes
cdef object tuple_new = tuple.__new__
cdef object unreadable = data.unreadable
cdef Py_ssize_t LEVELS_MAX = data.LEVELS_MAX

include "_numbers.pxi"
include "_levels.pxi"

cdef enum:
    # Past this many changes, sorting once beats moving the array for each.
    REBUILD_FROM = 2048

cdef struct Rung:
    int64_t price
    int64_t size
    short price_magnitude
    short size_magnitude
    bint resized  # `level` still has the right price, but an old size.
    PyObject* level  # Made when first read, or NULL.

# Worst first: most changes are near the best price, where they move little memory.
cdef struct Side:
    Rung* rungs
    Py_ssize_t count
    Py_ssize_t capacity
    int sign
    bint bounded
    Number edge


cdef int grow(Side* side, Py_ssize_t count) except -1:
    cdef Py_ssize_t capacity = count + count // 4 + 8
    cdef void* rungs
    if count > side.capacity:
        rungs = PyMem_Realloc(side.rungs, capacity * sizeof(Rung))
        if rungs == NULL:
            raise MemoryError()
        side.rungs = <Rung*>rungs
        side.capacity = capacity
    return 0


cdef void drop_worst(Side* side, Py_ssize_t count) noexcept:
    cdef Py_ssize_t index
    if count:
        for index in range(count):
            Py_XDECREF(side.rungs[index].level)
        side.count -= count
        memmove(side.rungs, side.rungs + count, side.count * sizeof(Rung))


cdef inline void fill(Rung* rung, const Change* change) noexcept:
    rung.price = change.price
    rung.price_magnitude = change.price_magnitude
    rung.size = change.size
    rung.size_magnitude = change.size_magnitude
    rung.resized = False
    rung.level = NULL


cdef int export(const Side* side, Py_ssize_t count, ChangeList* out) except -1:
    """Append the worst `count` levels, best first."""
    cdef Change* change
    reserve(out, count)
    while count:
        count -= 1
        change = out.items + out.count
        change.price = side.rungs[count].price
        change.price_magnitude = side.rungs[count].price_magnitude
        change.size = side.rungs[count].size
        change.size_magnitude = side.rungs[count].size_magnitude
        out.count += 1
    return 0


cdef int set_level(Side* side, const Change* change) except -1:
    cdef Py_ssize_t low = 0, span = side.count, half
    cdef Rung* rung
    while span:
        half = span >> 1
        rung = side.rungs + low + half
        if below(rung.price_magnitude, rung.price, change.price_magnitude, change.price):
            low += span - half
        span = half
    if (
        low < side.count
        and side.rungs[low].price == change.price
        and side.rungs[low].price_magnitude == change.price_magnitude
    ):
        rung = side.rungs + low
        if change.size:
            rung.size = change.size
            rung.size_magnitude = change.size_magnitude
            rung.resized = True
        else:
            Py_XDECREF(rung.level)
            side.count -= 1
            memmove(rung, rung + 1, (side.count - low) * sizeof(Rung))
    elif change.size:
        grow(side, side.count + 1)
        rung = side.rungs + low
        memmove(rung + 1, rung, (side.count - low) * sizeof(Rung))
        fill(rung, change)
        side.count += 1
    return 0


cdef int rebuild(Side* side, const ChangeList* changes) except -1:
    cdef ChangeList whole = ChangeList(NULL, 0, 0)
    cdef Py_ssize_t index
    try:
        export(side, side.count, &whole)
        extend(&whole, changes)
        settle(&whole, False)
        grow(side, whole.count)
        drop_worst(side, side.count)
        for index in range(whole.count):
            fill(side.rungs + index, whole.items + whole.count - 1 - index)
        side.count = whole.count
    finally:
        PyMem_Free(whole.items)
    return 0


cdef int update(Side* side, ChangeList* changes, Py_ssize_t window) except -1:
    """Apply `changes`, and leave in it what a follower must do to hold the same levels."""
    cdef Py_ssize_t index, kept = 0
    cdef Change* item = changes.items
    if side.bounded:
        for index in range(changes.count):
            if not below(
                item[index].price_magnitude, item[index].price, side.edge.magnitude, side.edge.digits
            ):
                item[kept] = item[index]
                kept += 1
        changes.count = kept
    if changes.count >= REBUILD_FROM or side.count == 0:
        rebuild(side, changes)
    else:
        for index in range(changes.count):
            set_level(side, item + index)
    if 0 < window < side.count:
        kept = changes.count
        export(side, side.count - window, changes)
        for index in range(kept, changes.count):
            changes.items[index].size = 0
            changes.items[index].size_magnitude = 0
        drop_worst(side, side.count - window)
    if side.count > LEVELS_MAX:
        raise data.too_deep()
    return 0


cdef object level_at(Side* side, Py_ssize_t rank):
    cdef Rung* rung = side.rungs + side.count - 1 - rank
    if rung.level != NULL and not rung.resized:
        return <object>rung.level
    if rung.level == NULL:
        price = to_decimal(side.sign * rung.price, rung.price_magnitude)
    else:
        price = (<tuple>rung.level)[0]
    level = new_level(price, to_decimal(rung.size, rung.size_magnitude))
    Py_INCREF(level)
    Py_XDECREF(rung.level)
    rung.level = <PyObject*>level
    rung.resized = False
    return level


cdef tuple best_levels(Side* side, Py_ssize_t depth):
    cdef Py_ssize_t rank
    return tuple([level_at(side, rank) for rank in range(min(depth, side.count))])


cdef bytes dump_side(const Side* side):
    cdef list parts = []
    cdef const Rung* rung = side.rungs + side.count
    while rung != side.rungs:
        rung -= 1
        parts += (b',["', to_text(side.sign * rung.price, rung.price_magnitude), b'","')
        parts += (to_text(rung.size, rung.size_magnitude), b'"]')
    return b"[" + b"".join(parts)[1:] + b"]"


@cython.final
@cython.no_gc
cdef class Ladder:
    cdef Side sides[2]
    cdef Place places[2]
    cdef list keys  # Keeps alive what `places` points into.
    cdef Py_ssize_t window
    cdef Py_ssize_t low_water
    cdef readonly bint crossed
    cdef readonly bint near_edge
    cdef readonly bint out_of_range
    cdef readonly bint alarm

    def __cinit__(self, level_format, Py_ssize_t window=0, Py_ssize_t low_water=1):
        cdef int index
        cdef bytes key
        self.sides[0].sign = 1
        self.sides[1].sign = -1
        self.window = window
        self.low_water = max(low_water, 1)
        self.keys = []
        for index, place in enumerate((level_format.price, level_format.size)):
            if isinstance(place, str):
                key = place.encode()
                self.keys.append(key)
                self.places[index] = Place(-1, key, len(key))
            else:
                self.places[index] = Place(place, NULL, 0)

    def __dealloc__(self):
        cdef int index
        for index in range(2):
            drop_worst(&self.sides[index], self.sides[index].count)
            PyMem_Free(self.sides[index].rungs)

    def apply(self, bids, asks):
        return self.take(bids, asks, self.places)

    def load(self, bids, asks):
        cdef Place[2] pairs = [Place(0, NULL, 0), Place(1, NULL, 0)]
        self.take(bids, asks, pairs)

    def dump(self):
        return dump_side(&self.sides[0]), dump_side(&self.sides[1])

    cdef LazyChanges take(self, bids, asks, const Place* places):
        cdef LazyChanges changes = LazyChanges.__new__(LazyChanges)
        read_levels(bids, places, 1, &changes.sides[0])
        read_levels(asks, places, -1, &changes.sides[1])
        update(&self.sides[0], &changes.sides[0], self.window)
        update(&self.sides[1], &changes.sides[1], self.window)
        self.review()
        return changes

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
                side.edge.digits *= side.sign
                side.edge.magnitude *= side.sign
            side.bounded = edge is not None
        self.review()

    def full_edges(self, Py_ssize_t limit):
        cdef int index
        return tuple([
            level_at(&self.sides[index], self.sides[index].count - 1)[0]
            if self.sides[index].count >= max(limit, 1)
            else None
            for index in range(2)
        ])

    @property
    def bid(self):
        return level_at(&self.sides[0], 0) if self.sides[0].count else None

    @property
    def ask(self):
        return level_at(&self.sides[1], 0) if self.sides[1].count else None

    def top(self, Py_ssize_t depth):
        return best_levels(&self.sides[0], depth), best_levels(&self.sides[1], depth)

    def copy(self):
        cdef LazyChanges whole = LazyChanges.__new__(LazyChanges)
        export(&self.sides[0], self.sides[0].count, &whole.sides[0])
        export(&self.sides[1], self.sides[1].count, &whole.sides[1])
        return whole

    cdef void review(self) noexcept:
        cdef Side* bids = &self.sides[0]
        cdef Side* asks = &self.sides[1]
        self.crossed = bids.count > 0 and asks.count > 0 and not below(
            bids.rungs[bids.count - 1].price_magnitude,
            bids.rungs[bids.count - 1].price,
            -asks.rungs[asks.count - 1].price_magnitude,
            -asks.rungs[asks.count - 1].price,
        )
        self.near_edge = (
            (bids.bounded and bids.count < self.low_water)
            or (asks.bounded and asks.count < self.low_water)
        )
        self.out_of_range = (bids.bounded and not bids.count) or (asks.bounded and not asks.count)
        self.alarm = self.crossed or self.near_edge

# One side of a book: a sorted array, worst price first.
#
# A deleted level stays as a hole (size 0), because prices come back and moving the array is the
# costliest part of an update. The best rung is never a hole.

cdef enum:
    # Past this many changes, sorting once beats finding a place for each.
    REBUILD_FROM = 2048
    # The same for levels beyond the worst, since each of those would move the whole array.
    REBUILD_BENEATH_FROM = 64

cdef struct Rung:
    int64_t price
    int64_t size
    int64_t price_tail
    # Inverted, and so negative, while `level` has this size. A separate flag would cost a word.
    int64_t size_tail
    PyObject* level  # Made when first read, or NULL.

cdef struct Side:
    Rung* rungs
    Py_ssize_t length  # With the holes.
    Py_ssize_t count  # Without.
    Py_ssize_t capacity
    int sign
    bint bounded
    Number edge


cdef inline int64_t size_tail_of(const Rung* rung) noexcept:
    return ~rung.size_tail if rung.size_tail < 0 else rung.size_tail


cdef int grow(Side* side, Py_ssize_t length) except -1:
    cdef Py_ssize_t capacity = length + length // 4 + 8
    if length > side.capacity:
        side.rungs = <Rung*>resize(side.rungs, capacity * sizeof(Rung))
        side.capacity = capacity
    return 0


cdef void compact(Side* side, Py_ssize_t count) noexcept:
    """Keep the best `count` levels, and no hole."""
    cdef Py_ssize_t index, kept = 0, surplus = side.count - count
    for index in range(side.length):
        if side.rungs[index].size and not surplus:
            side.rungs[kept] = side.rungs[index]
            kept += 1
        else:
            surplus -= side.rungs[index].size != 0
            Py_XDECREF(side.rungs[index].level)
    side.length = side.count = kept


cdef inline void fill(Rung* rung, const Change* change) noexcept:
    rung.price = change.price
    rung.price_tail = change.price_tail
    rung.size = change.size
    rung.size_tail = change.size_tail
    rung.level = NULL


cdef int export(const Side* side, Py_ssize_t skip, ChangeList* out) except -1:
    """Append all but the best `skip` levels, best first."""
    cdef const Rung* rung = side.rungs + side.length
    reserve(out, side.count - skip)
    while rung != side.rungs:
        rung -= 1
        if rung.size and skip:
            skip -= 1
        elif rung.size:
            out.items[out.count] = Change(
                rung.price, rung.size, rung.price_tail, size_tail_of(rung), 0
            )
            out.count += 1
    return 0


cdef inline bint is_beneath(const Rung* rung, const Change* change) noexcept:
    return below(rung.price, rung.price_tail, change.price, change.price_tail)


cdef Py_ssize_t find(const Side* side, const Change* change) noexcept:
    """The first rung that is not below the change."""
    cdef const Rung* low = side.rungs
    cdef Py_ssize_t span = side.length
    while span > 1:
        low += (span >> 1) & -<Py_ssize_t>is_beneath(low + (span >> 1), change)
        span -= span >> 1
    return low - side.rungs + (span and is_beneath(low, change))


cdef void guess_places(const Side* side, ChangeList* changes) noexcept:
    """As `find`, by heads alone, into each change's `order`. The side must not be empty.

    Each step of a search waits for memory, so four searches are made side by side.
    """
    cdef Change* item[4]
    cdef const Rung* low[4]
    cdef const Rung* middle
    cdef Py_ssize_t first, lane, span
    for first in range(0, changes.count, 4):
        for lane in range(4):
            item[lane] = changes.items + min(first + lane, changes.count - 1)
            low[lane] = side.rungs
        span = side.length
        while span > 1:
            for lane in range(4):
                middle = low[lane] + (span >> 1)
                low[lane] = middle if middle.price < item[lane].price else low[lane]
            span -= span >> 1
        for lane in range(4):
            item[lane].order = low[lane] - side.rungs + (low[lane].price < item[lane].price)


cdef inline int set_level(Side* side, const Change* change) except -1:
    cdef Py_ssize_t at = change.order
    # The guess can be off by a tail, or by an insert since it was made.
    if (at and not is_beneath(side.rungs + at - 1, change)) or (
        at < side.length and is_beneath(side.rungs + at, change)
    ):
        at = find(side, change)
    cdef Rung* rung = side.rungs + at
    if (
        at < side.length
        and rung.price == change.price
        and rung.price_tail == change.price_tail
    ):
        side.count += (change.size != 0) - (rung.size != 0)
        rung.size = change.size
        rung.size_tail = change.size_tail
    elif change.size:
        insert(side, at, change)
    return 0


cdef int insert(Side* side, Py_ssize_t at, const Change* change) except -1:
    """Move the rungs up as far as the nearest hole, if none is right beneath."""
    cdef Py_ssize_t hole = at
    if at and not side.rungs[at - 1].size:
        hole = at = at - 1
    while hole < side.length and side.rungs[hole].size:
        hole += 1
    if hole == side.length:
        grow(side, hole + 1)
        side.length += 1
    else:
        Py_XDECREF(side.rungs[hole].level)
    memmove(side.rungs + at + 1, side.rungs + at, (hole - at) * sizeof(Rung))
    fill(side.rungs + at, change)
    side.count += 1
    return 0


cdef int rebuild(Side* side, const ChangeList* changes) except -1:
    cdef ChangeList whole = ChangeList(NULL, 0, 0)
    cdef Py_ssize_t index
    try:
        export(side, 0, &whole)
        extend(&whole, changes)
        settle(&whole, False)
        grow(side, whole.count)
        compact(side, 0)
        for index in range(whole.count):
            fill(side.rungs + index, whole.items + whole.count - 1 - index)
        side.length = side.count = whole.count
    finally:
        PyMem_Free(whole.items)
    return 0


cdef int update(Side* side, ChangeList* changes, Py_ssize_t window) except -1:
    """Apply `changes`, and leave in it only the changes that a copy of the book needs."""
    cdef Py_ssize_t index, kept = 0
    cdef Change* item = changes.items
    if side.bounded:
        for index in range(changes.count):
            item[kept] = item[index]
            kept += not below(
                item[index].price, item[index].price_tail, side.edge.head, side.edge.tail
            )
        changes.count = kept
    if changes.count and (
        side.length == 0
        or changes.count >= REBUILD_FROM
        or (changes.count >= REBUILD_BENEATH_FROM and not is_beneath(side.rungs, item))
    ):
        rebuild(side, changes)
    else:
        guess_places(side, changes)
        for index in range(changes.count):
            set_level(side, item + index)
    while side.length and not side.rungs[side.length - 1].size:
        side.length -= 1
        Py_XDECREF(side.rungs[side.length].level)
    if 0 < window < side.count:
        kept = changes.count
        export(side, window, changes)
        for index in range(kept, changes.count):
            changes.items[index].size = 0
            changes.items[index].size_tail = 0
        compact(side, window)
    elif side.length > 2 * side.count + 16:
        compact(side, side.count)
    return 0


cdef object level_of(const Side* side, Rung* rung):
    if rung.size_tail < 0:
        return <object>rung.level
    if rung.level == NULL:
        price = to_decimal(side.sign * rung.price, rung.price_tail)
    else:
        price = (<tuple>rung.level)[0]
    level = new_level(price, to_decimal(rung.size, rung.size_tail))
    Py_INCREF(level)
    Py_XDECREF(rung.level)
    rung.level = <PyObject*>level
    rung.size_tail = ~rung.size_tail
    return level


cdef inline object best_level(Side* side):
    return level_of(side, side.rungs + side.length - 1) if side.count else None


cdef tuple best_levels(Side* side, Py_ssize_t depth):
    cdef list levels = []
    cdef Py_ssize_t index = side.length
    while index and len(levels) < depth:
        index -= 1
        if side.rungs[index].size:
            levels.append(level_of(side, side.rungs + index))
    return tuple(levels)


cdef object worst_price(const Side* side):
    cdef const Rung* rung = side.rungs
    while not rung.size:
        rung += 1
    return to_decimal(side.sign * rung.price, rung.price_tail)


cdef inline char* put_number(char* out, int64_t head, int64_t tail) noexcept:
    cdef char text[TEXT_BYTES_MAX]
    cdef char* end = text + sizeof(text)
    cdef char* start = spell(head, tail, end)
    memcpy(out, start, end - start)
    return out + (end - start)


cdef bytes dump_side(const Side* side):
    cdef const Rung* rung = side.rungs + side.length
    # Room for the longest numbers. The pages that stay untouched cost nothing.
    cdef char* text = <char*>resize(NULL, side.count * (2 * TEXT_BYTES_MAX + 8) + 2)
    cdef char* out = text
    while rung != side.rungs:
        rung -= 1
        if rung.size:
            memcpy(out, b',["', 3)
            out = put_number(out + 3, side.sign * rung.price, rung.price_tail)
            memcpy(out, b'","', 3)
            out = put_number(out + 3, rung.size, size_tail_of(rung))
            memcpy(out, b'"]', 2)
            out += 2
    out += out == text
    text[0], out[0] = c'[', c']'
    try:
        return text[: out + 1 - text]
    finally:
        PyMem_Free(text)

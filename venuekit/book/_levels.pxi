# Lists of levels: reading them from JSON, sorting them, and handing them to Python.
#
# A price is stored as a key that rises toward the best of its side: as it is for a bid (sign 1),
# negated for an ask (sign -1). One set of routines then serves both sides.

cdef struct Change:
    int64_t price
    int64_t size
    int64_t price_tail
    int64_t size_tail
    unsigned int order  # Scratch: its place in a side, or in a list that qsort must keep stable.

cdef struct ChangeList:
    Change* items
    Py_ssize_t count
    Py_ssize_t capacity

cdef struct Place:
    Py_ssize_t index  # Negative if the field is found by its key.
    const char* key
    Py_ssize_t key_length

cdef enum Part:
    PRICE_PART, SIZE_PART, SIDE_PART, COUNT_PART, NO_PART

cdef struct Format:  # A `LevelFormat`.
    Place places[<int>NO_PART]
    Place side_names[2]
    int parts  # A bit for each Part that a level must have.
    bint is_signed
    int64_t head_min  # Of a price. It is 1 where every price is above zero.


cdef int reserve(ChangeList* changes, Py_ssize_t more) except -1:
    cdef Py_ssize_t capacity = max(changes.count + more, 2 * changes.capacity)
    if changes.count + more > changes.capacity:
        changes.items = <Change*>resize(changes.items, capacity * sizeof(Change))
        changes.capacity = capacity
    return 0


cdef int extend(ChangeList* changes, const ChangeList* more) except -1:
    if more.count:
        reserve(changes, more.count)
        memcpy(changes.items + changes.count, more.items, more.count * sizeof(Change))
        changes.count += more.count
    return 0


cdef inline bint below(
    int64_t head, int64_t tail, int64_t other_head, int64_t other_tail
) noexcept nogil:
    return head < other_head + (tail < other_tail)  # No branch: a search defeats prediction.


cdef int best_first(const void* left, const void* right) noexcept nogil:
    cdef const Change* a = <const Change*>left
    cdef const Change* b = <const Change*>right
    if a.price == b.price and a.price_tail == b.price_tail:
        return 1 if a.order > b.order else -1
    return 1 if below(a.price, a.price_tail, b.price, b.price_tail) else -1


cdef void settle(ChangeList* changes, bint keep_deletes) noexcept:
    """Sort best first and keep only the last mention of each price."""
    cdef Py_ssize_t index, kept = 0
    cdef Change* item = changes.items
    cdef bint ordered = True
    for index in range(changes.count):
        item[index].order = <unsigned int>index
        if index and ordered:
            ordered = best_first(item + index - 1, item + index) < 0
    if not ordered:
        qsort(item, changes.count, sizeof(Change), best_first)
    for index in range(changes.count):
        if (
            index + 1 < changes.count
            and item[index].price == item[index + 1].price
            and item[index].price_tail == item[index + 1].price_tail
        ):
            continue
        if keep_deletes or item[index].size:
            item[kept] = item[index]
            kept += 1
    changes.count = kept


cdef inline const char* read_field(const char* at, const char* end, Number* out) noexcept:
    if at == end or at[0] != c'"':
        if has_leading_zero(at, end):
            return NULL
        return read_number(at, end, out)
    at = read_number(at + 1, end, out)
    return at + 1 if at != NULL and at < end and at[0] == c'"' else NULL


cdef inline bint is_key(const Place* place, const char* key, Py_ssize_t length) noexcept:
    return length == place.key_length and memcmp(key, place.key, length) == 0


cdef inline Part part_at(const Format* form, Py_ssize_t index, const char* key, Py_ssize_t length) noexcept:
    """Which part of a level has this key or, if `key` is NULL, this position."""
    cdef int part
    for part in range(<int>NO_PART):
        if form.parts >> part & 1 and (
            form.places[part].index == index if key == NULL else is_key(form.places + part, key, length)
        ):
            return <Part>part
    return NO_PART


cdef inline const char* read_side(const char* at, const char* end, const Format* form, int* sign) noexcept:
    cdef bint quoted = at < end and at[0] == c'"'
    cdef const char* after = skip_string(at, end, False) if quoted else skip_number(at, end)
    cdef int index
    for index in range(2 if after != NULL else 0):
        if is_key(form.side_names + index, at + quoted, after - at - 2 * quoted):
            sign[0] = 1 - 2 * index
            return after
    return NULL


cdef const char* read_level(
    const char* at,
    const char* end,
    const Format* form,
    bint escapes,
    Number* price,
    Number* size,
    int* sign,
) noexcept:
    """`sign` is changed only if the level names its side."""
    cdef bint keyed = form.places[0].index < 0
    cdef int seen = 0
    cdef Part part
    cdef Py_ssize_t index = 0
    cdef const char* key
    cdef Number count = Number(1, 0)
    if at == end or at[0] != (c'{' if keyed else c'['):
        return NULL
    while True:
        at = skip_space(at + 1, end)
        if keyed:
            key = at
            at = skip_string(at, end, escapes)
            if at == NULL:
                return NULL
            part = part_at(form, 0, key + 1, at - key - 2)
            at = skip_colon(at, end)
            if at == NULL:
                return NULL
        else:
            part = part_at(form, index, NULL, 0)
            index += 1
        if part == NO_PART:
            at = skip_value(at, end, escapes, NESTING_MAX)
        elif seen >> <int>part & 1:
            return NULL
        else:
            seen |= 1 << <int>part
            if part == SIDE_PART:
                at = read_side(at, end, form, sign)
            else:
                at = read_field(at, end, price if part == PRICE_PART else size if part == SIZE_PART else &count)
        if at == NULL:
            return NULL
        at = skip_space(at, end)
        if at == end:
            return NULL
        if at[0] != c',':
            break
    if at[0] != (c'}' if keyed else c']') or seen != form.parts or count.head < 0:
        return NULL
    if form.is_signed:
        if size.head == 0:
            return NULL
        sign[0] = -1 if size.head < 0 else 1
        size[0] = Number(sign[0] * size.head, sign[0] * size.tail)
    if size.head < 0:
        return NULL
    if count.head == 0:
        size[0] = count
    return at + 1


cdef inline const char* read_usual_level(
    const char* at, const char* end, Number* price, Number* size
) noexcept:
    """`["1.5","2"]` with no space in it, which is nearly all that venues send."""
    if not READS_WORDS or end - at < 44 or memcmp(at, b'["', 2):
        return NULL
    at = read_usual(at + 2, price)
    if at == NULL or memcmp(at + 1, b',"', 2):
        return NULL
    at = read_usual(at + 3, size)
    return at + 2 if at != NULL and at[1] == c']' else NULL


cdef const char* scan_levels(
    const char* at,
    const char* end,
    const Format* form,
    int sign,
    ChangeList* sides,
    const char** reached,
) except? NULL:
    """Append an array of levels, and return its end. On NULL, `reached` is at the bad level.

    A level goes to the one of the two `sides` that it names, or else to that of `sign`.
    The fast path passes no `reached`, and gets NULL for any escape as well.
    """
    cdef bint pairs = form.parts == 3 and form.places[0].index == 0 and form.places[1].index == 1
    cdef ChangeList* out
    cdef int64_t price_head_min = form.head_min
    cdef const char* after
    cdef Number price, size
    cdef Change* change
    if at == end or at[0] != c'[':
        return NULL
    at = skip_space(at + 1, end)
    if at < end and at[0] == c']':
        return at + 1
    while True:
        after = read_usual_level(at, end, &price, &size) if pairs else NULL
        if after == NULL:
            at = skip_space(at, end)
            if reached != NULL:
                reached[0] = at
            after = read_level(at, end, form, reached != NULL, &price, &size, &sign)
            if after == NULL:
                return NULL
        if price.head >= price_head_min:
            out = sides + (sign < 0)
            if out.count == out.capacity:
                reserve(out, 16)
            change = out.items + out.count
            change.price = sign * price.head
            change.price_tail = sign * price.tail
            change.size = size.head
            change.size_tail = size.tail
            out.count += 1
        elif price.head or size.head:  # A delete of price 0 is only padding.
            if reached != NULL:
                reached[0] = at
            return NULL
        at = skip_space(after, end)
        if at == end or at[0] != c',':
            return at + 1 if at < end and at[0] == c']' else NULL
        at += 1


cdef int read_levels(object raw, const Format* form, int sign, ChangeList* sides) except -1:
    cdef Py_buffer view
    PyObject_GetBuffer(raw, &view, PyBUF_SIMPLE)
    cdef const char* end = <char*>view.buf + view.len
    cdef const char* reached = skip_space(<char*>view.buf, end)
    cdef const char* after
    try:
        after = scan_levels(reached, end, form, sign, sides, &reached)
        if after == NULL or skip_space(after, end) != end:
            raise unreadable(reached[: min(end - reached, 80)], form.head_min > 0)
    finally:
        PyBuffer_Release(&view)
    return 0


cdef inline object new_level(object price, object size):
    """The garbage collector does not track it, since two Decimals can be in no cycle."""
    if PY_VERSION_HEX >= 0x030E0000:  # From 3.14 a tuple has more in it than its items.
        level = tuple_new(Level, (price, size))
        PyObject_GC_UnTrack(<void*>level)
        return level
    level = new_untracked(<PyTypeObject*>Level, 2)
    Py_INCREF(price)
    PyTuple_SET_ITEM(level, 0, price)
    Py_INCREF(size)
    PyTuple_SET_ITEM(level, 1, size)
    return level


cdef tuple to_levels(const ChangeList* changes, int sign):
    cdef const Change* item = changes.items
    cdef Py_ssize_t index
    return tuple([
        new_level(
            to_decimal(sign * item[index].price, item[index].price_tail),
            to_decimal(item[index].size, item[index].size_tail),
        )
        for index in range(changes.count)
    ])


@cython.final
@cython.no_gc
@cython.freelist(512)
cdef class LazyChanges:
    """`Changes` whose Decimals are made when first read."""

    cdef ChangeList sides[2]
    # Most are never read, and wait in a queue where their size costs time. So the heads of their
    # prices and sizes may be all that is kept, until `sides` is needed for more than its counts.
    cdef int64_t* heads
    cdef tuple _bids
    cdef tuple _asks

    # msgspec reads an attrs class from its slots, but a dataclass by attribute, as these must be.
    __dataclass_fields__ = dataclasses.make_dataclass("Sides", ["bids", "asks"]).__dataclass_fields__
    __attrs_attrs__ = Changes.__attrs_attrs__
    __match_args__ = Changes.__match_args__

    def __dealloc__(self):
        PyMem_Free(self.heads)
        if self.sides[0].items != NULL or self.sides[1].items != NULL:
            PyMem_Free(self.sides[0].items)
            PyMem_Free(self.sides[1].items)

    cdef int keep(self, const ChangeList* sides) except -1:
        cdef int64_t* head = <int64_t*>resize(NULL, (sides[0].count + sides[1].count) * 2 * 8)
        cdef const Change* item
        cdef int64_t tails = 0
        cdef Py_ssize_t side, index
        self.heads = head
        for side in range(2):
            for index in range(sides[side].count):
                item = sides[side].items + index
                head[0], head[1] = item.price, item.size
                tails |= item.price_tail | item.size_tail
                head += 2
        if not tails:
            self.sides[0].count, self.sides[1].count = sides[0].count, sides[1].count
            return 0
        PyMem_Free(self.heads)
        self.heads = NULL
        extend(&self.sides[0], &sides[0])
        return extend(&self.sides[1], &sides[1])

    cdef const ChangeList* side(self, int wanted) except NULL:
        cdef const int64_t* head = self.heads
        cdef Py_ssize_t side, index
        if head != NULL:
            reserve(&self.sides[0], 0)
            reserve(&self.sides[1], 0)
            for side in range(2):
                for index in range(self.sides[side].count):
                    self.sides[side].items[index] = Change(head[0], head[1], 0, 0, 0)
                    head += 2
            PyMem_Free(self.heads)
            self.heads = NULL
        return &self.sides[wanted]

    @property
    def bids(self):
        if self._bids is None:
            self._bids = to_levels(self.side(0), 1)
        return self._bids

    @property
    def asks(self):
        if self._asks is None:
            self._asks = to_levels(self.side(1), -1)
        return self._asks

    def __eq__(self, other):
        if not isinstance(other, Changes):
            return NotImplemented
        return self.bids == other.bids and self.asks == other.asks

    def __hash__(self):
        return hash(Changes(self.bids, self.asks))

    def __repr__(self):
        return repr(Changes(self.bids, self.asks))

    def __reduce__(self):
        return Changes, (self.bids, self.asks)


Changes.register(LazyChanges)


def merge(parts, bint keep_deletes):
    cdef LazyChanges part, merged = LazyChanges.__new__(LazyChanges)
    cdef int side
    for side in range(2):
        for item in parts:
            part = <LazyChanges?>item
            extend(&merged.sides[side], part.side(side))
        settle(&merged.sides[side], keep_deletes)
    return merged


def count_levels(LazyChanges changes not None):
    return changes.sides[0].count + changes.sides[1].count

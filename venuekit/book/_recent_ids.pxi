# The latest trade ids of a topic, as text in one block. A set would keep each id's string alive until
# it had left the processor's cache, and freeing those costs more than making the trade.

cdef enum:
    IDS_KEPT = 1024
    ID_PLACES = 2 * IDS_KEPT

assert IDS_KEPT == ladder_py.TRADE_IDS_KEPT

cdef struct Generation:
    Py_ssize_t count, capacity
    char* text
    # A hash table. A place is 0, or an id's number from 1, with the high bits of its hash above.
    uint32_t places[ID_PLACES]
    Py_ssize_t ends[IDS_KEPT + 1]  # Where each id ends in `text`, by its number.


cdef uint32_t* find_id(Generation* ids, Span text, uint64_t hashed) noexcept:
    """The place that has this id, or else the empty one where it belongs."""
    cdef uint32_t mark = <uint32_t>(hashed >> 32) // ID_PLACES, place, number
    cdef uint32_t at = <uint32_t>(hashed >> 32) % ID_PLACES
    while (place := ids.places[at]) != 0:
        number = place % ID_PLACES
        if (
            place // ID_PLACES == mark
            and ids.ends[number] - ids.ends[number - 1] == text.length
            and same_text(ids.text + ids.ends[number - 1], text.start, text.length)
        ):
            break
        at = (at + 1) % ID_PLACES
    return ids.places + at


cdef inline bytes encode_id(trade_id):
    return str(trade_id).encode("utf-8", "surrogatepass")


@cython.final
@cython.no_gc
cdef class RecentIds:
    cdef Generation* newer
    cdef Generation* older

    def __dealloc__(self):
        free_generation(self.newer)
        free_generation(self.older)

    def __contains__(self, trade_id):
        cdef bytes encoded = encode_id(trade_id)
        cdef Span text = Span(encoded, len(encoded))
        return self.has(text, hash_text(text))

    def add(self, trade_id, /):
        cdef bytes encoded = encode_id(trade_id)
        cdef Span text = Span(encoded, len(encoded))
        self.put(text, hash_text(text))

    def dump(self):
        return [*sorted(list_ids(self.older)), *sorted(list_ids(self.newer))]

    cdef inline bint has(self, Span text, uint64_t hashed) noexcept:
        return (self.newer != NULL and find_id(self.newer, text, hashed)[0] != 0) or (
            self.older != NULL and find_id(self.older, text, hashed)[0] != 0
        )

    cdef int put(self, Span text, uint64_t hashed) except -1:
        cdef Generation* ids = self.newer
        if ids == NULL or ids.count == IDS_KEPT:
            ids = self.older
            if ids == NULL:
                ids = <Generation*>resize(NULL, sizeof(Generation))
                ids.text, ids.capacity = NULL, 0
            ids.count = ids.ends[0] = 0
            memset(ids.places, 0, sizeof(ids.places))
            self.older, self.newer = self.newer, ids
        cdef uint32_t* place = find_id(ids, text, hashed)
        cdef Py_ssize_t start = ids.ends[ids.count], end = start + text.length
        if place[0]:
            return 0
        if end >= ids.capacity:
            ids.text = <char*>resize(ids.text, end + end // 2 + 64)
            ids.capacity = end + end // 2 + 64
        memcpy(ids.text + start, text.start, text.length)
        ids.count += 1
        ids.ends[ids.count] = end
        place[0] = <uint32_t>(hashed >> 32) // ID_PLACES * ID_PLACES + ids.count
        return 0


cdef list list_ids(const Generation* ids):
    cdef Py_ssize_t index
    return [
        ids.text[ids.ends[index] : ids.ends[index + 1]].decode("utf-8", "surrogatepass")
        for index in range(0 if ids == NULL else ids.count)
    ]


cdef void free_generation(Generation* ids) noexcept:
    if ids != NULL:
        PyMem_Free(ids.text)
        PyMem_Free(ids)

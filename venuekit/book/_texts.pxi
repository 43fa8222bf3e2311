# Making strings and Decimals from the text of a frame.
#
# Making a Decimal costs more than reading a whole quote, and prices, sizes and symbols keep coming
# back. So the latest few are kept by their text, each in the one slot that its hash gives.

cdef struct Span:
    const char* start
    Py_ssize_t length

cdef struct KeptDecimal:
    uint64_t text[2]
    PyObject* value

cdef KeptDecimal kept_decimals[1024]
cdef PyObject* kept_symbols[256]
cdef uint64_t SCATTER = 0x9E3779B97F4A7C15


cdef inline bint same_text(const char* one, const char* other, Py_ssize_t length) noexcept:
    """For the few bytes of a key or a name, this beats a call of memcmp."""
    while length > 8:
        if memcmp(one, other, 8):
            return False
        one, other, length = one + 8, other + 8, length - 8
    return pack_short(one, length) == pack_short(other, length)


cdef inline uint64_t pack_short(const char* text, Py_ssize_t length) noexcept:
    """A word that differs for any two texts of the same length, which is at most 8."""
    cdef uint32_t first, last
    if length >= 4:
        memcpy(&first, text, 4)
        memcpy(&last, text + length - 4, 4)
        return <uint64_t>first << 32 | last
    if length == 0:
        return 0
    cdef const unsigned char* letters = <const unsigned char*>text
    return letters[0] << 16 | letters[length >> 1] << 8 | letters[length - 1]


cdef inline uint64_t hash_text(Span text) noexcept:
    """Only its high half is well mixed."""
    cdef uint64_t hashed = text.length, word
    while text.length > 8:
        memcpy(&word, text.start, 8)
        hashed = (hashed ^ word) * SCATTER
        hashed ^= hashed >> 32
        text.start += 8
        text.length -= 8
    hashed = (hashed ^ pack_short(text.start, text.length)) * SCATTER
    return (hashed ^ hashed >> 32) * SCATTER


cdef inline object to_str(Span text):
    return ascii_str(text.start, text.length)


cdef inline object to_symbol(Span text):
    """As `to_str`. A kept string already has its hash, for the look-up that follows."""
    cdef PyObject** kept = &kept_symbols[hash_text(text) >> 56]
    if (
        kept[0] != NULL
        and PyUnicode_GET_LENGTH(<object>kept[0]) == text.length
        and same_text(<const char*>PyUnicode_DATA(<object>kept[0]), text.start, text.length)
    ):
        return <object>kept[0]
    symbol = to_str(text)
    Py_INCREF(symbol)
    Py_XDECREF(kept[0])
    kept[0] = <PyObject*>symbol
    return symbol


cdef object decimal_from(Span text):
    """`Decimal(text)`, trailing zeros and all, as a decoder would make it."""
    if text.length > 15:
        return make_decimal(text.start, text.length)
    cdef Py_ssize_t head = min(text.length, 8), index
    cdef uint64_t low = pack_short(text.start, head), high = text.length
    for index in range(head, text.length):
        high = high << 8 | <unsigned char>text.start[index]
    cdef KeptDecimal* kept = &kept_decimals[((low ^ low >> 29 ^ high * 31) * SCATTER) >> 54]
    if kept.value != NULL and kept.text[0] == low and kept.text[1] == high:
        return <object>kept.value
    value = make_decimal(text.start, text.length)
    Py_INCREF(value)
    Py_XDECREF(kept.value)
    kept.text[0], kept.text[1], kept.value = low, high, <PyObject*>value
    return value

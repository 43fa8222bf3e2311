# Exact decimal numbers in two machine words.
#
# The `head` of a number is its magnitude and its 16 leading digits, and the `tail` is the next 18
# digits. Both carry its sign. Every value has one form, so "100.0" equals "1e2". Numbers order as
# the pairs (head, tail) do. Nearly all that venues send fit in the head, and have a tail of 0.

cdef enum:
    HEAD_DIGITS = 16
    WORD_DIGITS = 18  # As many as a signed word always holds.
    EXPONENT_MAX = 99
    TEXT_BYTES_MAX = 144
    BIAS = 200  # Keeps the magnitude of every positive number above zero's.
    HEAD_DIGIT_BITS = 54

cdef struct Number:
    int64_t head
    int64_t tail

cdef int64_t POWERS[WORD_DIGITS + 1]
POWERS[0] = 1
for _power in range(WORD_DIGITS):
    POWERS[_power + 1] = POWERS[_power] * 10


cdef inline bint is_digit(const char* at, const char* end) noexcept:
    return at < end and <unsigned char>(at[0] - c'0') < 10


cdef inline void pack(int64_t digits, int count, int64_t magnitude, Number* out) noexcept:
    """For a number of `count` digits that all fit in the head."""
    out.head = magnitude << HEAD_DIGIT_BITS | digits * POWERS[HEAD_DIGITS - count]
    out.tail = 0


cdef const char* read_number(const char* at, const char* end, Number* out) noexcept:
    """Return where the number ends, or NULL if there is none or it cannot be held exactly."""
    cdef int64_t digits = 0, tail = 0, scale = 0, exponent = 0
    cdef int count = 0, tail_count = 0
    cdef bint negative = False, fraction = False, shrink = False
    if at < end and at[0] == c'-':
        negative = True
        at += 1
    if not is_digit(at, end):
        return NULL
    while True:
        while is_digit(at, end):
            if count < HEAD_DIGITS:
                digits = digits * 10 + (at[0] - c'0')
                count += digits != 0
                scale -= fraction
            else:
                if tail_count < WORD_DIGITS:
                    tail = tail * 10 + (at[0] - c'0')
                    tail_count += 1
                elif at[0] != c'0':
                    return NULL
                scale += not fraction
            at += 1
        if fraction or at == end or at[0] != c'.':
            break
        fraction = True
        at += 1
        if not is_digit(at, end):
            return NULL
    if at < end and (at[0] == c'e' or at[0] == c'E'):
        at += 1
        if at < end and (at[0] == c'-' or at[0] == c'+'):
            shrink = at[0] == c'-'
            at += 1
        if not is_digit(at, end):
            return NULL
        while is_digit(at, end):
            exponent = exponent * 10 + (at[0] - c'0')
            if exponent > 9999:
                return NULL
            at += 1
        scale += -exponent if shrink else exponent
    out.head = out.tail = 0
    if digits:
        scale += count - 1
        if not -EXPONENT_MAX <= scale <= EXPONENT_MAX:
            return NULL
        pack(digits, count, scale + BIAS, out)
        if tail:
            out.tail = tail * POWERS[WORD_DIGITS - tail_count]
        if negative:
            out.head = -out.head
            out.tail = -out.tail
    return at


cdef extern from "_digits.h":
    int READS_WORDS
    int read_eight(const char* at, uint64_t* value) noexcept
    int count_plain(const char* at, bint ascii_only) noexcept
    int count_digits(uint64_t value, const int64_t* powers) noexcept


cdef inline const char* read_usual(const char* at, Number* out) noexcept:
    """Read `123.45"` without a branch for each digit. 18 bytes from `at` must be readable.

    Returns the place of the quote, or NULL for any other form, such as over 8 digits on a side.
    """
    cdef uint64_t value, fraction
    cdef int length = read_eight(at, &value), decimals = 0, count
    if length == 0:
        return NULL
    at += length
    if at[0] == c'.':
        decimals = read_eight(at + 1, &fraction)
        if decimals == 0:
            return NULL
        value = value * <uint64_t>POWERS[decimals] + fraction
        at += decimals + 1
    count = count_digits(value, POWERS)
    pack(value, count, (count - 1 - decimals + BIAS) * (value != 0), out)
    return at if at[0] == c'"' else NULL


cdef inline char* put_digit(uint64_t digits, int place, char* at) noexcept:
    """Write the last of `digits`, which counts units of 10 ** `place`, and any point before it."""
    at -= 1
    at[0] = c'0' + <char>(digits % 10)
    if place == -1:
        at -= 1
        at[0] = c'.'
    return at


cdef char* spell(int64_t head, int64_t tail, char* at) noexcept:
    """Write backwards from `at`, with no exponent or trailing zeros, and return the start."""
    cdef uint64_t bits = -head if head < 0 else head
    cdef uint64_t head_digits = bits & ((<uint64_t>1 << HEAD_DIGIT_BITS) - 1)
    cdef int head_place = <int>(bits >> HEAD_DIGIT_BITS) - BIAS - (HEAD_DIGITS - 1) if head else 0
    cdef uint64_t digits = head_digits
    cdef int zeros, place = head_place
    if tail:
        digits = -tail if tail < 0 else tail
        place -= WORD_DIGITS
    while digits and digits % 10000 == 0:
        digits //= 10000
        place += 4
    while digits and digits % 10 == 0:
        digits //= 10
        place += 1
    for zeros in range(place):
        at -= 1
        at[0] = c'0'
    if tail:
        while place < head_place:
            at = put_digit(digits, place, at)
            digits //= 10
            place += 1
        digits = head_digits
    while digits or place <= 0:
        at = put_digit(digits, place, at)
        digits //= 10
        place += 1
    if head < 0:
        at -= 1
        at[0] = c'-'
    return at


cdef inline object ascii_str(const char* text, Py_ssize_t length):
    """For text that its reader has found to be ASCII."""
    made = PyUnicode_New(length, 127)
    memcpy(PyUnicode_DATA(made), text, length)
    return made


cdef inline object make_decimal(const char* text, Py_ssize_t length):
    value = create_decimal(ascii_str(text, length))
    if PyObject_IS_GC(value):  # As it is in Python 3.13, though it can be in no cycle.
        PyObject_GC_UnTrack(<void*>value)
    return value


cdef object to_decimal(int64_t head, int64_t tail):
    cdef char text[TEXT_BYTES_MAX]
    cdef char* end = text + sizeof(text)
    cdef char* start
    if head == 0:
        return ZERO
    start = spell(head, tail, end)
    return make_decimal(start, end - start)

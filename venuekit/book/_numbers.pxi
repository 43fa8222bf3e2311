# Exact decimal numbers in two machine words.
#
# A number is its magnitude and then its 18 leading digits, 69 bits in all: a `head` of 63 and a
# `tail` of 6, both carrying its sign. Every value has one form, so "100.0" equals "1e2". Numbers
# order as the pairs (head, tail) do, and the head alone orders any of up to 16 digits.

cdef enum:
    DIGITS_MAX = 18
    EXPONENT_MAX = 99
    TEXT_BYTES_MAX = 128
    BIAS = 200  # Keeps the magnitude of every positive number above zero's.
    TAIL_BITS = 6
    HEAD_DIGIT_BITS = 54

cdef struct Number:
    int64_t head
    int tail

cdef int64_t POWERS[DIGITS_MAX + 1]
POWERS[0] = 1
for _power in range(DIGITS_MAX):
    POWERS[_power + 1] = POWERS[_power] * 10


cdef inline bint is_digit(const char* at, const char* end) noexcept:
    return at < end and <unsigned char>(at[0] - c'0') < 10


cdef inline void pack(int64_t digits, int64_t magnitude, Number* out) noexcept:
    out.head = magnitude << HEAD_DIGIT_BITS | digits >> TAIL_BITS
    out.tail = digits & ((1 << TAIL_BITS) - 1)


cdef const char* read_number(const char* at, const char* end, Number* out) noexcept:
    """Return where the number ends, or NULL if there is none or it cannot be held exactly."""
    cdef int64_t digits = 0, scale = 0, exponent = 0
    cdef int count = 0
    cdef bint negative = False, fraction = False, shrink = False
    if at < end and at[0] == c'-':
        negative = True
        at += 1
    if not is_digit(at, end):
        return NULL
    while True:
        while is_digit(at, end):
            if count < DIGITS_MAX:
                digits = digits * 10 + (at[0] - c'0')
                count += digits != 0
                scale -= fraction
            elif at[0] != c'0':
                return NULL
            else:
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
    pack(0, 0, out)
    if digits:
        scale += count - 1
        if not -EXPONENT_MAX <= scale <= EXPONENT_MAX:
            return NULL
        pack(digits * POWERS[DIGITS_MAX - count], scale + BIAS, out)
        if negative:
            out.head = -out.head
            out.tail = -out.tail
    return at


cdef extern from "_digits.h":
    int READS_WORDS
    int read_eight(const char* at, uint64_t* value) noexcept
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
    pack(value * POWERS[DIGITS_MAX - count], (count - 1 - decimals + BIAS) * (value != 0), out)
    return at if at[0] == c'"' else NULL


cdef char* spell(int64_t head, int tail, char* at) noexcept:
    """Write backwards from `at`, with no exponent or trailing zeros, and return the start."""
    cdef uint64_t bits = -head if head < 0 else head
    cdef uint64_t digits = (bits & ((<uint64_t>1 << HEAD_DIGIT_BITS) - 1)) << TAIL_BITS | abs(tail)
    cdef int place = <int>(bits >> HEAD_DIGIT_BITS) - BIAS - (DIGITS_MAX - 1) if digits else 0
    cdef int zeros
    while digits and digits % 10000 == 0:
        digits //= 10000
        place += 4
    while digits and digits % 10 == 0:
        digits //= 10
        place += 1
    for zeros in range(place):
        at -= 1
        at[0] = c'0'
    while digits or place <= 0:
        at -= 1
        at[0] = c'0' + <char>(digits % 10)
        digits //= 10
        place += 1
        if place == 0:
            at -= 1
            at[0] = c'.'
    if head < 0:
        at -= 1
        at[0] = c'-'
    return at


cdef object to_decimal(int64_t head, int tail):
    cdef char text[TEXT_BYTES_MAX]
    cdef char* end = text + sizeof(text)
    cdef char* start
    if head == 0:
        return ZERO
    start = spell(head, tail, end)
    return Decimal(PyUnicode_DecodeASCII(start, end - start, NULL))


cdef bytes to_text(int64_t head, int tail):
    cdef char text[TEXT_BYTES_MAX]
    cdef char* end = text + sizeof(text)
    cdef char* start = spell(head, tail, end)
    return start[: end - start]

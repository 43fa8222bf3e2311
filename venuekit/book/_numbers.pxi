# Exact decimal numbers in two machine words.
#
# A number is its 18 leading digits and its magnitude, both carrying its sign. Every value has
# one form, so "100.0" equals "1e2", and numbers order as the pairs (magnitude, digits) do.

cdef enum:
    DIGITS_MAX = 18
    EXPONENT_MAX = 99
    TEXT_BYTES_MAX = 128
    BIAS = 200  # Keeps the magnitude of every positive number above zero's.

cdef struct Number:
    int64_t digits
    int magnitude

cdef int64_t POWERS[DIGITS_MAX + 1]
POWERS[0] = 1
for _power in range(DIGITS_MAX):
    POWERS[_power + 1] = POWERS[_power] * 10


cdef inline bint is_digit(const char* at, const char* end) noexcept:
    return at < end and <unsigned char>(at[0] - c'0') < 10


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
    out.digits = 0
    out.magnitude = 0
    if digits:
        scale += count - 1
        if not -EXPONENT_MAX <= scale <= EXPONENT_MAX:
            return NULL
        out.digits = digits * POWERS[DIGITS_MAX - count]
        out.magnitude = <int>scale + BIAS
        if negative:
            out.digits = -out.digits
            out.magnitude = -out.magnitude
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
    out.digits = <int64_t>value * POWERS[DIGITS_MAX - count]
    out.magnitude = (count - 1 - decimals + BIAS) * (value != 0)
    return at if at[0] == c'"' else NULL


cdef char* spell(int64_t signed_digits, int magnitude, char* at) noexcept:
    """Write backwards from `at`, with no exponent or trailing zeros, and return the start."""
    cdef uint64_t digits = -signed_digits if signed_digits < 0 else signed_digits
    cdef int place = abs(magnitude) - BIAS - (DIGITS_MAX - 1) if digits else 0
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
    if signed_digits < 0:
        at -= 1
        at[0] = c'-'
    return at


cdef object to_decimal(int64_t digits, int magnitude):
    cdef char text[TEXT_BYTES_MAX]
    cdef char* end = text + sizeof(text)
    cdef char* start
    if digits == 0:
        return ZERO
    start = spell(digits, magnitude, end)
    return Decimal(PyUnicode_DecodeASCII(start, end - start, NULL))


cdef bytes to_text(int64_t digits, int magnitude):
    cdef char text[TEXT_BYTES_MAX]
    cdef char* end = text + sizeof(text)
    cdef char* start = spell(digits, magnitude, end)
    return start[: end - start]

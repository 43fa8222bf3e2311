# Reading the ids, words and times of a frame.
#
# Each reader returns where its piece ends, or NULL.

cdef inline const char* read_digits(const char* at, const char* end, uint64_t* out) noexcept:
    """Never NULL. The value wraps around if there are too many."""
    cdef uint64_t value = 0, rest
    cdef int length
    if READS_WORDS and end - at >= 16 and read_eight(at, &value) == 8:
        length = read_eight(at + 8, &rest)
        value = value * <uint64_t>POWERS[length] + (rest if length else 0)
        at += 8 + length
    else:
        value = 0
    while is_digit(at, end):
        value = value * 10 + <uint64_t>(at[0] - c'0')
        at += 1
    out[0] = value
    return at


cdef inline const char* read_id(const char* at, const char* end, int64_t* out) noexcept:
    cdef const char* start = at
    cdef uint64_t value
    at = read_digits(at, end, &value)
    out[0] = <int64_t>value
    # JSON has no leading zeros.
    return at if 0 < at - start <= WORD_DIGITS and (start[0] != c'0' or at - start == 1) else NULL


cdef inline const char* read_word(const char* at, const char* end, char stop) noexcept:
    while at < end and at[0] != stop:
        if at[0] == c'"' or at[0] == c'\\' or <signed char>at[0] < c' ':
            return NULL  # Escapes, and all but ASCII, are for the decoder.
        at += 1
    return at


cdef inline const char* read_string(const char* at, const char* end) noexcept:
    """As `read_word`, up to the closing quote."""
    cdef int length = 8
    while READS_WORDS and length == 8 and end - at >= 8:
        length = count_plain(at, 1)
        at += length
    return read_word(at, end, c'"')


cdef inline const char* read_fraction(
    const char* at, const char* end, int places, int64_t* out
) noexcept:
    """Read any `.123` as a count of 10 ** -`places`. It may have no more digits than that."""
    out[0] = 0
    if at == end or at[0] != c'.':
        return at
    at += 1
    if not is_digit(at, end):
        return NULL
    while is_digit(at, end):
        if not places:
            return NULL
        places -= 1
        out[0] += (at[0] - c'0') * POWERS[places]
        at += 1
    return at


cdef inline const char* read_time(
    const char* at, const char* end, int places, bint decimal, int64_t* out
) noexcept:
    """Read a time above zero, in units of 10 ** `places` ns, as ns."""
    cdef const char* start = at
    cdef uint64_t whole
    cdef int64_t fraction = 0
    at = read_digits(at, end, &whole)
    if not 0 < at - start <= 19 - places or start[0] == c'0':
        return NULL
    whole *= <uint64_t>POWERS[places]
    if whole >= <uint64_t>9 * <uint64_t>POWERS[18]:
        return NULL
    if decimal:
        at = read_fraction(at, end, places, &fraction)
    out[0] = <int64_t>whole + fraction
    return at


cdef inline int two_digits(const char* at) noexcept:
    return (at[0] - c'0') * 10 + (at[1] - c'0')


cdef const char* read_rfc3339(const char* at, const char* end, bint to_us, int64_t* out) noexcept:
    """Read `2026-01-31T23:59:59.123Z`, of a year from 2000 to 2099, as ns."""
    cdef const char* form = b"20dd-dd-ddTdd:dd:dd"
    cdef int index
    cdef int64_t fraction
    if end - at < 20:
        return NULL
    for index in range(19):
        if not (is_digit(at + index, end) if form[index] == c'd' else at[index] == form[index]):
            return NULL
    cdef int year = two_digits(at + 2), month = two_digits(at + 5), day = two_digits(at + 8)
    cdef int hour = two_digits(at + 11), minute = two_digits(at + 14), second = two_digits(at + 17)
    cdef int leap = year % 4 == 0
    cdef int[13] days_before = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365]
    if not (1 <= month <= 12 and hour < 24 and minute < 60 and second < 60):
        return NULL
    if not 1 <= day <= days_before[month] - days_before[month - 1] + (leap and month == 2):
        return NULL
    at = read_fraction(at + 19, end, 9, &fraction)
    if at == NULL or at == end or at[0] != c'Z':
        return NULL
    # 2000 began 10,957 days after 1970.
    cdef int64_t days = 10957 + year * 365 + (year + 3) // 4 + days_before[month - 1] + day - 1
    days += leap and month > 2
    if to_us:
        fraction = (fraction + 500) // 1000 * 1000
    out[0] = (((days * 24 + hour) * 60 + minute) * 60 + second) * POWERS[9] + fraction
    return at + 1


cdef inline int64_t as_id(object number) noexcept:
    """-1 for anything that is not a plain id."""
    cdef int overflow = 0
    if type(number) is not int:
        return -1
    return PyLong_AsLongLongAndOverflow(number, &overflow)

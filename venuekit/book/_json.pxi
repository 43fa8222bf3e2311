# Skipping over JSON values. A frame read by the fast path meets no other decoder, so this one is strict:
# a lost quote or bracket could otherwise swallow the levels that follow it.
#
# Each routine returns where its piece ends, or NULL. Without `escapes`, a string that has one is
# refused, which leaves the finer rules about them to the adapter's decoder.

cdef inline bint is_next(const char* at, const char* end, char letter) noexcept:
    return at < end and at[0] == letter


cdef inline const char* skip_space(const char* at, const char* end) noexcept:
    while at < end and <unsigned char>at[0] <= c' ' and at[0] in b" \t\n\r":
        at += 1
    return at


cdef inline const char* skip_string(const char* at, const char* end, bint escapes) noexcept:
    cdef int length = 8
    if at == end or at[0] != c'"':
        return NULL
    at += 1
    while READS_WORDS and length == 8 and end - at >= 8:
        length = count_plain(at, 0)
        at += length
    if length < 8 and at[0] == c'"':
        return at + 1
    while at != NULL and at < end and <unsigned char>at[0] >= c' ':
        if at[0] == c'"':
            return at + 1
        if at[0] != c'\\':
            at += 1
        else:
            at = skip_escape(at + 1, end) if escapes else NULL
    return NULL


cdef const char* skip_escape(const char* at, const char* end) noexcept:
    cdef int index
    if at < end and at[0] in b'"\\/bfnrt':
        return at + 1
    if end - at < 5 or at[0] != c'u':
        return NULL
    for index in range(1, 5):
        if at[index] not in b"0123456789abcdefABCDEF":
            return NULL
    return at + 5


cdef inline const char* skip_digits(const char* at, const char* end) noexcept:
    if not is_digit(at, end):
        return NULL
    cdef uint64_t value
    cdef int length = 8
    while READS_WORDS and length == 8 and end - at >= 8:
        length = read_eight(at, &value)
        at += length
    while length == 8 and is_digit(at, end):
        at += 1
    return at


cdef inline bint has_leading_zero(const char* at, const char* end) noexcept:
    at += at < end and at[0] == c'-'
    return at < end and at[0] == c'0' and is_digit(at + 1, end)


cdef const char* skip_number(const char* at, const char* end) noexcept:
    if has_leading_zero(at, end):
        return NULL
    at = skip_digits(at + (at < end and at[0] == c'-'), end)
    if at != NULL and at < end and at[0] == c'.':
        at = skip_digits(at + 1, end)
    if at != NULL and at < end and at[0] in b"eE":
        at = skip_digits(at + 1 + (at + 1 < end and at[1] in b"+-"), end)
    return at


cdef inline const char* skip_colon(const char* at, const char* end) noexcept:
    """From the end of a key, or NULL, to its value."""
    if at == NULL:
        return NULL
    at = skip_space(at, end)
    return skip_space(at + 1, end) if at < end and at[0] == c':' else NULL


cdef inline const char* skip_value(
    const char* at, const char* end, bint escapes, int nesting
) noexcept:
    """`nesting` is how deep its arrays and objects may go."""
    if at == end or at[0] == c'"':
        return skip_string(at, end, escapes)
    if at[0] in b"[{":
        return skip_container(at, end, escapes, nesting - 1) if nesting else NULL
    if at[0] <= c'9':
        return skip_number(at, end)
    if end - at >= 4 and not (memcmp(at, b"null", 4) and memcmp(at, b"true", 4)):
        return at + 4
    return at + 5 if end - at >= 5 and not memcmp(at, b"false", 5) else NULL


cdef const char* skip_container(
    const char* at, const char* end, bint escapes, int nesting
) noexcept:
    cdef char closer = c'}' if at[0] == c'{' else c']'
    at = skip_space(at + 1, end)
    if at < end and at[0] == closer:
        return at + 1
    while True:
        if closer == c'}':
            at = skip_colon(skip_string(at, end, escapes), end)
        if at != NULL:
            at = skip_value(at, end, escapes, nesting)
        if at == NULL:
            return NULL
        at = skip_space(at, end)
        if at == end or at[0] != c',':
            return at + 1 if at < end and at[0] == closer else NULL
        at = skip_space(at + 1, end)

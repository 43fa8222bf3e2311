# Matching a frame against a layout, which `layout.py` has checked and made into a tree.
#
# Each routine returns where its piece ends, or NULL if the frame does not fit. Nothing is made here:
# a match only notes where the values are. `venuekit/testing/layouts.py` is the Python version.

cdef enum Kind:
    OBJECT, ARRAY, OPEN_ARRAY, ROWS, PIECES, CHOICE, LITERAL, VALUE, ANY, ABSENT

cdef enum Field:  # In the order of `layout.HOLES`.
    LAST_PRICE, BID_PRICE, BID_SIZE, ASK_PRICE, ASK_SIZE, MARK_PRICE, INDEX_PRICE
    FUNDING_RATE, NEXT_FUNDING, OPEN_INTEREST, HIGH_24H, LOW_24H, VOLUME_24H
    UNDERLYING_PRICE, MARK_IV, BID_IV, ASK_IV, DELTA, GAMMA, VEGA, THETA, RHO
    PRICE, SIZE, SEQUENCE_ID, PREVIOUS_ID, FIRST_ID, BOOK_DEPTH, CHECKSUM, TRADE_NUMBER, TRADE_COUNT
    FRAME_NUMBER, ANY_DIGITS, TIME_S, TIME_MS, TIME_US, TIME_NS, DECIMAL_S, DECIMAL_MS, RFC3339, RFC3339_US
    TRADE_ID, NUMBERED_ID, SIDE, BID_LEVELS, ASK_LEVELS, NATIVE, LOWER_NATIVE, ANY_TEXT, NO_FIELD

cdef enum Channel:  # In the order of `layout.CHANNELS`.
    BOOK, TRADES, QUOTES, TICKER, HEARTBEAT

cdef enum:
    TICKER_FIELDS = 22
    ZERO_BYTES_MAX = 64
    KEYS_GUESSED = 24

cdef struct Prefix:  # Up to 16 bytes, which are compared as two words.
    uint64_t words[2]
    uint64_t masks[2]

cdef struct Node

cdef struct Guess:  # What an object had at some place the last time, and very likely has again.
    Prefix prefix  # Its `{"key":` or `,"key":`.
    Py_ssize_t length
    const Node* child  # NULL if the layout does not name the key.
    uint64_t flag  # The child's bit, or 0.

cdef struct Node:
    Kind kind
    Field field
    const char* text  # Of a literal.
    Py_ssize_t length
    const char* key
    Py_ssize_t key_length
    Node* children
    int count
    uint64_t required  # A bit for each child that an object must have.
    uint64_t initials  # A bit for the first byte of each key, to pass quickly over most others.
    Prefix prefix  # Its text, if it is a string among choices.
    Guess* guesses  # Of an object: one for each of its first keys, and one for all the rest.

cdef struct Amount:
    Span text  # It starts at NULL for a null.
    Number value

cdef struct Row:  # A trade, or a level that names its side.
    Amount price
    Amount size
    Span id
    int64_t venue_ns
    int64_t number
    int64_t count
    bint sells

# What a template or a layout found. An id or a number that the frame lacks is -1, and a time is 0.
cdef struct Match:
    Span symbol
    Span lower_symbol
    int64_t sequence, previous, first, depth, checksum, frame_number, venue_ns, next_funding_ns
    uint64_t given  # A bit for each Field that was read.
    Amount amounts[<int>TICKER_FIELDS]
    Row row  # The one being read.
    # These outlast a frame.
    const Format* form
    ChangeList sides[2]
    Row* rows
    Py_ssize_t row_count, row_capacity
    Channel channel
    bint takes_null


cdef inline uint64_t bit(int index) noexcept:
    return <uint64_t>1 << index


cdef inline void begin_row(Match* match) noexcept:
    match.row.venue_ns, match.row.number, match.row.count = 0, -1, 1


cdef inline void begin_match(Match* match) noexcept:
    match.symbol.start = match.lower_symbol.start = NULL
    match.sequence = match.previous = match.first = match.depth = -1
    match.venue_ns = match.given = match.row_count = 0
    match.sides[0].count = match.sides[1].count = 0
    begin_row(match)


cdef inline void set_prefix(Prefix* prefix, const char* text, Py_ssize_t length) noexcept:
    """Nothing starts with a text that is empty or too long."""
    memset(prefix, 0, sizeof(Prefix))
    if 0 < length <= 16:
        memcpy(prefix.words, text, length)
        memset(prefix.masks, 0xFF, length)
    else:
        prefix.words[0] = 1


cdef inline bint starts_with(const char* at, const char* end, const Prefix* prefix) noexcept:
    cdef uint64_t[2] words
    if end - at < 16:
        return False
    memcpy(words, at, 16)
    return not (
        (words[0] & prefix.masks[0] ^ prefix.words[0]) | (words[1] & prefix.masks[1] ^ prefix.words[1])
    )


cdef inline bint symbols_agree(const Match* match) noexcept:
    cdef Py_ssize_t index
    cdef char letter
    if match.symbol.start == NULL or match.lower_symbol.start == NULL:
        return match.symbol.start != NULL
    if match.lower_symbol.length != match.symbol.length:
        return False
    for index in range(match.symbol.length):
        letter = match.symbol.start[index]
        if match.lower_symbol.start[index] != (letter | 32 if c'A' <= letter <= c'Z' else letter):
            return False
    return True


cdef const char* match_node(
    const Node* node, const char* at, const char* end, Match* match
) except? NULL:
    if at == end or node.kind == ABSENT:
        return NULL
    if node.kind == VALUE:
        return match_value(node.field, at, end, match)
    if node.kind == OBJECT:
        return match_object(node, at, end, match)
    if node.kind == PIECES:
        return match_text(node, at, end, match)
    if node.kind == CHOICE:
        return match_choice(node, at, end, match)
    if node.kind == ANY:
        return skip_value(at, end, False, NESTING_MAX)
    return match_array(node, at, end, match)


cdef const char* match_object(
    const Node* node, const char* at, const char* end, Match* match
) except? NULL:
    cdef uint64_t seen = 0
    cdef const Node* child
    cdef Guess* guess = node.guesses
    cdef Guess* last_guess = guess + KEYS_GUESSED
    while True:
        # A venue keeps its order of keys, so they seldom have to be scanned or looked up.
        if starts_with(at, end, &guess.prefix):
            at += guess.length
        else:
            if guess == node.guesses:
                if at[0] != c'{':
                    return NULL
                if is_next(skip_space(at + 1, end), end, c'}'):
                    return NULL if node.required else skip_space(at + 1, end) + 1
            else:
                at = skip_space(at, end)
                if not is_next(at, end, c','):
                    return at + 1 if is_next(at, end, c'}') and not node.required & ~seen else NULL
            at = learn_key(node, at, end, guess)
            if at == NULL:
                return NULL
        if seen & guess.flag:
            return NULL
        seen |= guess.flag
        child = guess.child
        guess += guess != last_guess
        at = skip_space(at, end)
        if child == NULL:
            at = skip_value(at, end, False, NESTING_MAX)
        elif child.kind == VALUE and at != end:  # The usual case, spared one call.
            at = match_value(child.field, at, end, match)
        else:
            at = match_node(child, at, end, match)
        if at == NULL:
            return NULL


cdef const char* learn_key(const Node* node, const char* start, const char* end, Guess* guess) noexcept:
    """Read from the bracket or comma before a key to its value, and make that the guess."""
    cdef const char* key = skip_space(start + 1, end)
    cdef const char* after = skip_string(key, end, False)
    cdef const char* value = skip_colon(after, end)
    cdef const Node* child
    cdef int index
    if value == NULL:
        return NULL
    guess.child, guess.flag, guess.length = NULL, 0, value - start
    set_prefix(&guess.prefix, start, value - start)
    for index in range(node.count if node.initials & bit(key[1] & 63) else 0):
        child = node.children + index
        if child.key_length == after - key - 2 and same_text(key + 1, child.key, child.key_length):
            guess.child, guess.flag = child, bit(index)
            break
    return value


cdef const char* match_array(
    const Node* node, const char* at, const char* end, Match* match
) except? NULL:
    cdef Py_ssize_t index = 0
    if at[0] != c'[':
        return NULL
    at = skip_space(at + 1, end)
    if at < end and at[0] == c']':
        return at + 1 if node.kind == ROWS or not node.count else NULL
    while True:
        if node.kind == ROWS:
            begin_row(match)
            at = match_node(node.children, at, end, match)
            if at != NULL and not end_row(match):
                return NULL
        elif index < node.count:
            at = match_node(node.children + index, at, end, match)
        else:
            at = skip_value(at, end, False, NESTING_MAX) if node.kind == OPEN_ARRAY else NULL
        if at == NULL:
            return NULL
        index += 1
        at = skip_space(at, end)
        if at == end or at[0] != c',':
            return at + 1 if at < end and at[0] == c']' and index >= node.count else NULL
        at = skip_space(at + 1, end)


cdef int end_row(Match* match) except -1:
    """Keep the row that was read. False if its values are for the ordinary path to judge."""
    cdef Number price = match.row.price.value, size = match.row.size.value
    cdef int sign = -1 if match.row.sells else 1
    cdef ChangeList* side = &match.sides[<int>match.row.sells]
    if price.head < match.form.head_min or size.head < (match.channel == TRADES):
        return False
    if match.channel == BOOK:
        reserve(side, 1)
        side.items[side.count] = Change(sign * price.head, size.head, sign * price.tail, size.tail, 0)
        side.count += 1
        return True
    if match.row_count == match.row_capacity:
        match.rows = <Row*>resize(match.rows, (2 * match.row_capacity + 16) * sizeof(Row))
        match.row_capacity = 2 * match.row_capacity + 16
    match.rows[match.row_count] = match.row
    match.row_count += 1
    return True


cdef inline const char* match_choice(
    const Node* node, const char* at, const char* end, Match* match
) noexcept:
    cdef const char* after
    cdef const Node* child
    cdef int index
    for index in range(node.count):
        child = node.children + index
        if starts_with(at, end, &child.prefix):
            if node.field == SIDE:
                match.row.sells = index
            return at + child.length
    after = skip_value(at, end, False, 0)
    for index in range(node.count if after != NULL else 0):
        child = node.children + index
        if child.length == after - at and same_text(at, child.text, child.length):
            if node.field == SIDE:
                match.row.sells = index
            return after
    return NULL


cdef const char* match_text(const Node* node, const char* at, const char* end, Match* match) noexcept:
    cdef const Node* piece = node.children
    cdef const Node* last = piece + node.count
    cdef const char* start
    cdef int64_t number
    if at[0] != c'"':
        return NULL
    at += 1
    while piece != last:
        start = at
        if piece.kind == LITERAL:
            if end - at < piece.length or not same_text(at, piece.text, piece.length):
                return NULL
            at += piece.length
        elif piece.field == BOOK_DEPTH or piece.field == ANY_DIGITS:
            at = read_id(at, end, &match.depth if piece.field == BOOK_DEPTH else &number)
        else:
            at = read_string(at, end) if piece + 1 == last else read_word(at, end, piece[1].text[0])
            if at == NULL:
                return NULL
            if piece.field == LOWER_NATIVE:
                match.lower_symbol = Span(start, at - start)
            elif piece.field == NATIVE and match.symbol.start == NULL:
                match.symbol = Span(start, at - start)
            elif piece.field == NATIVE and not (
                at - start == match.symbol.length and same_text(start, match.symbol.start, at - start)
            ):
                return NULL
        if at == NULL:
            return NULL
        piece += 1
    return at + 1 if at < end and at[0] == c'"' else NULL


cdef const char* match_value(
    Field field, const char* at, const char* end, Match* match
) except? NULL:
    cdef bint quoted = at[0] == c'"', negative
    cdef const char* start = at + quoted
    cdef int64_t number = 0
    match.given |= bit(field)
    if field == BID_LEVELS:
        return scan_levels(at, end, match.form, 1, match.sides, NULL)
    if field == ASK_LEVELS:
        return scan_levels(at, end, match.form, -1, match.sides, NULL)
    if field == PRICE or field == SIZE:
        return read_amount(at, end, &match.row.price if field == PRICE else &match.row.size)
    if field <= RHO and field != NEXT_FUNDING:
        if match.takes_null and end - at >= 4 and not memcmp(at, b"null", 4):
            match.amounts[<int>field] = Amount(Span(NULL, 0), Number(0, 0))
            return at + 4
        return read_amount(at, end, &match.amounts[<int>field])
    if field == NEXT_FUNDING:
        at = read_time(start, end, 6, False, &match.next_funding_ns)
    elif TIME_S <= field <= RFC3339_US:
        if field >= RFC3339:
            at = read_rfc3339(start, end, field == RFC3339_US, &number) if quoted else NULL
        elif field >= DECIMAL_S:
            at = read_time(start, end, 9 - 3 * (<int>field - <int>DECIMAL_S), True, &number)
        else:
            at = read_time(start, end, 9 - 3 * (<int>field - <int>TIME_S), False, &number)
        match.venue_ns = match.row.venue_ns = number
    elif field == TRADE_ID and quoted:
        at = read_string(start, end)
        if at == NULL or at == start:
            return NULL
        match.row.id = Span(start, at - start)
    else:
        negative = field == CHECKSUM and start < end and start[0] == c'-'
        at = read_id(start + negative, end, &number)
        if at == NULL:
            return NULL
        keep_integer(field, Span(start, at - start), -number if negative else number, match)
    if at == NULL or not quoted:
        return at
    return at + 1 if at < end and at[0] == c'"' else NULL


cdef inline void keep_integer(Field field, Span text, int64_t number, Match* match) noexcept:
    if field == SEQUENCE_ID:
        match.sequence = number
    elif field == PREVIOUS_ID:
        match.previous = number
    elif field == FIRST_ID:
        match.first = number
    elif field == BOOK_DEPTH:
        match.depth = number
    elif field == CHECKSUM:
        match.checksum = number
    elif field == FRAME_NUMBER:
        match.frame_number = number
    elif field == TRADE_COUNT:
        match.row.count = number
    if field == TRADE_ID or field == NUMBERED_ID:
        match.row.id = text
    if field == TRADE_NUMBER or field == NUMBERED_ID:
        match.row.number = number


cdef inline const char* read_amount(const char* at, const char* end, Amount* out) noexcept:
    cdef bint quoted = at[0] == c'"'
    cdef const char* after = NULL
    cdef Py_ssize_t index
    if READS_WORDS and quoted and end - at > 18:
        after = read_usual(at + 1, &out.value)
    after = read_field(at, end, &out.value) if after == NULL else after + 1
    if after == NULL:
        return NULL
    out.text = Span(at + quoted, after - at - 2 * quoted)
    if out.value.head == 0:  # As a Decimal, a zero keeps its sign and its exponent.
        for index in range(out.text.length):
            if index == ZERO_BYTES_MAX or out.text.start[index] not in b"0.":
                return NULL
    return after


cdef Py_ssize_t count_nodes(node) except -1:
    return 1 + sum([count_nodes(child) for child in node.children])


@cython.final
cdef class Matcher:
    """A layout, ready to be matched. `targets` are the subscriptions of its channel, by symbol."""

    cdef object root  # Keeps alive what `nodes` points into.
    cdef Node* nodes
    cdef Py_ssize_t node_count
    cdef dict targets
    cdef Channel channel
    cdef bint has_rows, time_in_row, newest_first, clears_missing, iv_in_percent
    cdef uint64_t declared  # A bit for each Field that it has.

    def __cinit__(self, declaration, dict targets not None):
        self.root, self.targets = layout.parse_layout(declaration), targets
        self.channel = <Channel><int>layout.CHANNELS.index(declaration.channel)
        self.newest_first = declaration.newest_first
        self.iv_in_percent = declaration.iv_in_percent
        self.clears_missing = declaration.clears_missing and self.channel == TICKER
        cdef Py_ssize_t count = count_nodes(self.root)
        self.nodes = <Node*>memset(resize(NULL, count * sizeof(Node)), 0, count * sizeof(Node))
        self.node_count = count
        self.fill(self.nodes, self.root, self.nodes + 1, False)

    def __dealloc__(self):
        cdef Py_ssize_t index
        for index in range(self.node_count):
            PyMem_Free(self.nodes[index].guesses)
        PyMem_Free(self.nodes)

    cdef Node* fill(self, Node* node, source, Node* free, bint in_row) except NULL:
        """Put a node's children side by side from `free`, and return the next free place."""
        cdef bytes literal = source.literal, key = source.key
        cdef int index
        node.kind = source.kind
        node.field = NO_FIELD if source.hole is None else layout.HOLES.index(source.hole)
        node.text, node.length, node.key, node.key_length = literal, len(literal), key, len(key)
        node.children, node.count = free, len(source.children)
        set_prefix(&node.prefix, literal, len(literal) if literal.startswith(b'"') else 0)
        if node.kind == OBJECT:
            node.guesses = <Guess*>resize(NULL, (KEYS_GUESSED + 1) * sizeof(Guess))
            for index in range(KEYS_GUESSED + 1):
                set_prefix(&node.guesses[index].prefix, NULL, 0)
        self.declared |= bit(node.field)
        self.has_rows |= node.kind == ROWS
        self.time_in_row |= in_row and TIME_S <= node.field <= RFC3339_US
        free += node.count
        for index in range(node.count):
            child = source.children[index]
            if node.kind == OBJECT and not child.optional:
                node.required |= bit(index)
            node.initials |= bit(<int>(child.key + b'"')[0] & 63)
            free = self.fill(node.children + index, child, free, in_row or node.kind == ROWS)
        return free

    cdef int read(self, bytes frame, Match* match) except -1:
        """Whether the whole frame fits."""
        cdef const char* at = frame
        cdef const char* end = at + len(frame)
        cdef Py_ssize_t index
        begin_match(match)
        match.channel, match.takes_null = self.channel, self.clears_missing
        at = match_node(self.nodes, skip_space(at, end), end, match)
        if at == NULL or skip_space(at, end) != end:
            return False
        if self.channel != HEARTBEAT and not symbols_agree(match):
            return False
        if self.channel != TRADES:
            return True
        if not (self.has_rows or end_row(match)):
            return False
        for index in range(0 if self.time_in_row else match.row_count):
            match.rows[index].venue_ns = match.venue_ns
        return match.row_count > 0

# The fast path: the next update of a steady book, from frame to sink without Python.
#
# It handles that one case and judges nothing else. Whatever it is not sure of, it leaves for the
# ordinary path, which then sees the message as if for the first time. That holds even after the
# levels were applied, because sizes are absolute and the book's id has not moved.

cdef enum Hole:
    SYMBOL, BIDS, ASKS, SEQUENCE, PREVIOUS, FIRST, MS, DEPTH, DIGITS, TEXT, LOWER_SYMBOL, END

cdef enum Rule:
    OTHER_RULE, CONSECUTIVE, NAMES_PREVIOUS, ID_RANGE

cdef struct Step:
    const char* literal
    Py_ssize_t length
    Hole hole

cdef struct Match:
    const char* symbol
    Py_ssize_t symbol_length
    const char* lower_symbol  # NULL where the template has none.
    Py_ssize_t lower_symbol_length
    int64_t numbers[<int>END]  # By hole; -1 where the template has none.


cdef inline const char* read_id(const char* at, const char* end, int64_t* out) noexcept:
    cdef const char* start = at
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
    out[0] = <int64_t>value
    # JSON has no leading zeros.
    return at if 0 < at - start <= WORD_DIGITS and (start[0] != c'0' or at - start == 1) else NULL


cdef inline const char* read_word(const char* at, const char* end, char stop) noexcept:
    while at < end and at[0] != stop:
        if at[0] == c'"' or at[0] == c'\\' or <signed char>at[0] < c' ':
            return NULL  # Escapes, and all but ASCII, are for the decoder.
        at += 1
    return at


cdef inline bint symbols_agree(const Match* match) noexcept:
    cdef Py_ssize_t index
    cdef char letter
    if match.lower_symbol_length != match.symbol_length:
        return False
    for index in range(match.symbol_length):
        letter = match.symbol[index]
        if match.lower_symbol[index] != (letter | 32 if c'A' <= letter <= c'Z' else letter):
            return False
    return True


@cython.final
cdef class Template:
    cdef list literals  # Keeps alive what `steps` points into.
    cdef Step* steps

    def __cinit__(self, list steps):
        cdef bytes literal
        self.literals = []
        self.steps = <Step*>PyMem_Realloc(NULL, len(steps) * sizeof(Step))
        if self.steps == NULL:
            raise MemoryError()
        for index, (literal, hole) in enumerate(steps):
            self.literals.append(literal)
            self.steps[<Py_ssize_t>index] = Step(literal, len(literal), hole)

    def __dealloc__(self):
        PyMem_Free(self.steps)

    cdef int read(self, bytes frame, const Place* places, Match* match, ChangeList* sides) except -1:
        """Whether the whole frame fits."""
        cdef const char* at = frame
        cdef const char* end = at + len(frame)
        cdef const Step* step = self.steps
        match.numbers[<int>PREVIOUS] = match.numbers[<int>FIRST] = -1
        match.numbers[<int>MS] = match.numbers[<int>DEPTH] = -1
        match.symbol = match.lower_symbol = NULL
        sides[0].count = sides[1].count = 0
        while at != NULL:
            if end - at < step.length or memcmp(at, step.literal, step.length):
                return False
            at += step.length
            if step.hole == END:
                return at == end and (match.lower_symbol == NULL or symbols_agree(match))
            if step.hole == BIDS:
                at = scan_levels(at, end, places, 1, &sides[0], NULL)
            elif step.hole == ASKS:
                at = scan_levels(at, end, places, -1, &sides[1], NULL)
            elif step.hole == TEXT:
                at = read_word(at, end, step[1].literal[0])
            elif step.hole == LOWER_SYMBOL:
                match.lower_symbol = at
                at = read_word(at, end, step[1].literal[0])
                match.lower_symbol_length = 0 if at == NULL else at - match.lower_symbol
            elif step.hole == SYMBOL and match.symbol != NULL:
                if end - at < match.symbol_length or memcmp(at, match.symbol, match.symbol_length):
                    return False
                at += match.symbol_length
            elif step.hole == SYMBOL:
                match.symbol = at
                at = read_word(at, end, step[1].literal[0])
                match.symbol_length = 0 if at == NULL else at - match.symbol
            else:
                at = read_id(at, end, &match.numbers[<int>step.hole])
            step += 1
        return False


cdef inline int64_t as_id(object number) noexcept:
    """-1 for anything that is not a plain id."""
    cdef int overflow = 0
    if type(number) is not int:
        return -1
    return PyLong_AsLongLongAndOverflow(number, &overflow)


cdef class BookHead:
    cdef public object ladder, sequence, venue_ns


cdef class FastPathTarget:
    cdef public object market, topic, depth, heard_s, applied, timed_ns, timed_s
    cdef public BookHead steady
    cdef public int64_t messages


@cython.final
cdef class FastPath:
    cdef public double offset_s_max
    cdef dict targets
    cdef list templates
    cdef object follow
    cdef Rule rule
    cdef Ladder reader  # Only for its `places`.
    cdef ChangeList sides[2]

    def __cinit__(
        self, dict targets not None, rule, level_format, templates, bint positive_prices=False
    ):
        self.targets = targets
        self.offset_s_max = float("inf")
        self.reader = Ladder(level_format, positive_prices=positive_prices)
        self.follow = None if rule is None else rule.follow
        self.rule = {
            rules.Consecutive: CONSECUTIVE,
            rules.NamesPrevious: NAMES_PREVIOUS,
            rules.IdRange: ID_RANGE,
        }.get(type(rule), OTHER_RULE)
        self.templates = [Template(parse_template(text)) for text in templates]
        if self.rule == OTHER_RULE:
            self.templates = []

    def __dealloc__(self):
        PyMem_Free(self.sides[0].items)
        PyMem_Free(self.sides[1].items)

    def run(self, frames, Py_ssize_t at, moment):
        # Indexing is unchecked here, and a sink may do anything.
        while 0 <= at < len(frames) and self.take_frame(frames[at], moment):
            at += 1
        return at

    def take(self, message, moment):
        if type(message) is not BookData or message.snapshot or self.follow is None:
            return False
        cdef FastPathTarget target = self.targets.get(message.symbol)
        cdef BookHead chain = None if target is None else target.steady
        sequence = message.sequence
        if chain is None or sequence is None or message.depth not in (None, target.depth):
            return False
        if not self.is_next(chain, as_id(sequence), as_id(message.previous), as_id(message.first)):
            try:
                if self.rule != OTHER_RULE or self.follow(chain.sequence, message) != "apply":
                    return False
            except Exception:  # The ordinary path asks the guarded rule, and reports its error.
                return False
        self.sides[0].count = self.sides[1].count = 0
        try:
            read_levels(message.bids, self.reader.places, 1, &self.sides[0])
            read_levels(message.asks, self.reader.places, -1, &self.sides[1])
        except ValueError:
            return False
        return self.publish(target, chain, sequence, message.venue_ns, moment)

    cdef int take_frame(self, frame, moment) except -1:
        cdef Match match
        cdef Template template
        cdef Py_ssize_t index
        if type(frame) is not bytes:
            return False
        for index in range(len(self.templates)):
            template = <Template>self.templates[index]
            if template.read(<bytes>frame, self.reader.places, &match, self.sides):
                break
        else:
            return False
        if index:  # The next frame will very likely fit the same one.
            self.templates.insert(0, self.templates.pop(index))
        symbol = PyUnicode_DecodeASCII(match.symbol, match.symbol_length, NULL)
        cdef FastPathTarget target = self.targets.get(symbol)
        cdef BookHead chain = None if target is None else target.steady
        cdef int64_t sequence = match.numbers[<int>SEQUENCE]
        cdef int64_t depth = match.numbers[<int>DEPTH]
        cdef int64_t ms = match.numbers[<int>MS]
        if (
            chain is None
            or (depth >= 0 and depth != as_id(target.depth))
            or ms > INT64_MAX // 1_000_000
            or not self.is_next(
                chain, sequence, match.numbers[<int>PREVIOUS], match.numbers[<int>FIRST]
            )
        ):
            return False
        if ms <= 0:
            return self.publish(target, chain, sequence, None, moment)
        venue_ns, clock_s = ms * 1_000_000, moment[1]
        if ms * 1_000_000 != as_id(target.timed_ns):
            if <double>clock_s - ms / 1000.0 > self.offset_s_max:
                return False
            if self.sides[0].count or self.sides[1].count:
                target.timed_ns, target.timed_s = venue_ns, clock_s
        return self.publish(target, chain, sequence, venue_ns, moment)

    cdef int is_next(self, BookHead chain, int64_t sequence, int64_t previous, int64_t first) noexcept:
        """The plainest case of each built-in rule's "apply". The rule itself judges the rest."""
        cdef int64_t last = as_id(chain.sequence)
        if not 0 < last < sequence:
            return False
        if self.rule == CONSECUTIVE:
            return sequence == last + 1
        if self.rule == NAMES_PREVIOUS:
            return previous == last
        return self.rule == ID_RANGE and first == last + 1

    cdef int publish(self, FastPathTarget target, BookHead chain, sequence, venue_ns, moment) except -1:
        cdef Ladder ladder = <Ladder?>chain.ladder
        cdef LazyChanges changes = LazyChanges.__new__(LazyChanges)
        extend(&changes.sides[0], &self.sides[0])
        extend(&changes.sides[1], &self.sides[1])
        ladder.commit(changes)
        if ladder.alarm or ladder.too_deep():
            return False
        ns, clock_s = moment
        chain.sequence = sequence
        chain.venue_ns = venue_ns
        target.messages += 1
        target.heard_s = clock_s
        target.applied = moment
        market = target.market
        bid, ask = best_level(&ladder.sides[0]), best_level(&ladder.sides[1])
        cdef tuple sinks = target.topic.sinks
        cdef Py_ssize_t index
        for index in range(len(sinks)):
            if index and target.steady is not chain:  # A handler asked for a resync.
                break
            sink = sinks[index]
            bids = asks = None
            depth = sink.depth
            if depth:
                bids = best_levels(&ladder.sides[0], depth)
                asks = best_levels(&ladder.sides[1], depth)
            sink.push(
                BookUpdate(
                    market, sequence, False, bid, ask, changes, bids, asks, venue_ns, ns, clock_s
                )
            )
        return True

# The fast path: the usual message of a steady subscription, from frame to sink without Python.
#
# It handles that one case and judges nothing else. Whatever it is not sure of, it leaves for the
# ordinary path, which then sees the message as if for the first time. That holds even after a book's
# levels were applied, because sizes are absolute and the book's id has not moved.

cdef enum Rule:
    OTHER_RULE, NO_RULE, CONSECUTIVE, NAMES_PREVIOUS, ID_RANGE


@cython.final
cdef class FastPath:
    cdef public double offset_s_max
    cdef public object frame_number
    cdef readonly int64_t taken
    cdef dict books
    cdef list templates, matchers
    cdef object follow, live
    cdef Rule rule
    cdef Ladder reader  # Only for its `form`.
    cdef Match match
    cdef bint is_busy  # While a sink runs, `match` may be in use.
    cdef bint is_timed[4]  # By channel.
    cdef double starting_s

    def __cinit__(
        self, targets, rule, level_format, templates, bint positive_prices=False,
        *, layouts=(), live=None, timed=(), double starting_s=0,
    ):
        self.books = targets["book"]
        self.offset_s_max = float("inf")
        self.reader = Ladder(level_format, positive_prices=positive_prices)
        self.match.form = &self.reader.form
        self.follow = None if rule is None else rule.follow
        self.rule = {
            type(None): NO_RULE,
            rules.Consecutive: CONSECUTIVE,
            rules.NamesPrevious: NAMES_PREVIOUS,
            rules.IdRange: ID_RANGE,
        }.get(type(rule), OTHER_RULE)
        self.templates = [Template(parse_template(text)) for text in templates]
        self.matchers = [Matcher(each, targets.get(each.channel, {})) for each in layouts]
        if self.rule == OTHER_RULE:
            self.templates = []
        self.live, self.starting_s = live, starting_s
        self.is_timed = [channel in timed for channel in events.CHANNELS[:4]]

    def __dealloc__(self):
        PyMem_Free(self.match.sides[0].items)
        PyMem_Free(self.match.sides[1].items)
        PyMem_Free(self.match.rows)

    def run(self, frames, Py_ssize_t at, moment, list recorded=None):
        if self.is_busy:
            return at
        self.is_busy = True
        try:
            # Indexing is unchecked here, and a sink may do anything.
            while 0 <= at < len(frames):
                frame = frames[at]
                if recorded is not None:
                    recorded.append(frame)
                if not self.take_frame(frame, moment):
                    if recorded is not None:
                        recorded.pop()
                    break
                at += 1
                self.taken += 1
        finally:
            self.is_busy = False
        return at

    def fits(self, bytes frame not None):
        cdef Matcher matcher
        for matcher in () if self.is_busy else self.matchers:
            if matcher.read(frame, &self.match):
                return True
        return False

    def take(self, message, moment):
        if type(message) is not BookData or message.snapshot:
            return False
        cdef FastPathTarget target = self.books.get(message.symbol)
        cdef BookHead chain = None if target is None else target.steady
        sequence = message.sequence
        if chain is None or message.depth not in (None, target.depth):
            return False
        if sequence is None and self.rule != NO_RULE:
            return False
        if chain.checksummed or self.is_busy:
            return False
        if not self.is_next(chain, as_id(sequence), as_id(message.previous), as_id(message.first)):
            try:
                if self.rule != OTHER_RULE or self.follow(chain.sequence, message) != "apply":
                    return False
            except Exception:  # The ordinary path asks the guarded rule, and reports its error.
                return False
        self.match.sides[0].count = self.match.sides[1].count = 0
        try:
            read_levels(message.bids, self.match.form, 1, self.match.sides)
            read_levels(message.asks, self.match.form, -1, self.match.sides)
        except ValueError:
            return False
        return self.publish(target, chain, sequence, message.venue_ns, moment)

    cdef int take_frame(self, frame, moment) except -1:
        cdef Matcher matcher
        cdef Py_ssize_t index
        if type(frame) is not bytes:
            return False
        for index in range(len(self.templates)):
            if (<Template>self.templates[index]).read(<bytes>frame, &self.match):
                move_to_front(self.templates, index)
                return self.take_update(self.books.get(to_symbol(self.match.symbol)), moment)
        for index in range(len(self.matchers)):
            matcher = <Matcher>self.matchers[index]
            is_wanted = matcher.channel == HEARTBEAT or len(matcher.targets) > 0
            if is_wanted and matcher.read(<bytes>frame, &self.match):
                move_to_front(self.matchers, index)
                if matcher.declared & bit(FRAME_NUMBER):
                    return self.take_numbered(matcher, moment)
                return self.take_match(matcher, moment)
        return False

    cdef int take_numbered(self, Matcher matcher, moment) except -1:
        cdef int64_t number = self.match.frame_number, last = as_id(self.frame_number)
        if last <= 0 or number != last + 1:
            return False
        if not matcher.declared & bit(SEQUENCE_ID) and matcher.channel == BOOK:
            self.match.sequence = number
        if matcher.channel == HEARTBEAT:
            self.taken -= 1  # Only data counts, or heartbeats would hide a layout that is stale.
        elif not self.take_match(matcher, moment):
            return False
        self.frame_number = number
        return True

    cdef int take_match(self, Matcher matcher, moment) except -1:
        symbol = to_symbol(self.match.symbol)
        cdef FastPathTarget target = matcher.targets.get(symbol)
        if matcher.channel == BOOK:
            return self.take_update(target, moment)
        if target is None or not is_steady(target, self.live):
            return False
        cdef double clock_s = moment[1]
        cdef Timing timing = Timing(self.is_timed[<int>matcher.channel], False, -INFINITY)
        if timing.is_timed:
            timing.has_started = clock_s - target.accepted_s > self.starting_s
            timing.late_before_s = clock_s - self.offset_s_max
        if matcher.channel == TRADES:
            return take_trades(&self.match, matcher, symbol, target, self.live, timing, moment)
        if is_late(timing, self.match.venue_ns) or target.older or not (<TopicHead>target.topic).is_shown:
            return False
        if matcher.channel == QUOTES:
            return take_quote(&self.match, target, timing, moment)
        return take_ticker(&self.match, matcher, target, timing, moment)

    cdef int take_update(self, FastPathTarget target, moment) except -1:
        cdef const Match* match = &self.match
        cdef BookHead chain = None if target is None else target.steady
        if (
            chain is None
            or (match.depth >= 0 and match.depth != as_id(target.depth))
            or (chain.checksummed and not match.given & bit(CHECKSUM))
            or not self.is_next(chain, match.sequence, match.previous, match.first)
        ):
            return False
        sequence = None if match.sequence < 0 else <object>match.sequence
        if not match.venue_ns:
            return self.publish(target, chain, sequence, None, moment)
        venue_ns, clock_s = match.venue_ns, moment[1]
        if match.venue_ns != as_id(target.timed_ns):
            if self.is_timed[<int>BOOK] and <double>clock_s - match.venue_ns / 1e9 > self.offset_s_max:
                return False
            if match.sides[0].count or match.sides[1].count:
                target.timed_ns, target.timed_s = venue_ns, clock_s
        return self.publish(target, chain, sequence, venue_ns, moment)

    cdef int is_next(self, BookHead chain, int64_t sequence, int64_t previous, int64_t first) noexcept:
        """The plainest case of each built-in rule's "apply". The rule itself judges the rest."""
        cdef int64_t last = as_id(chain.sequence)
        if self.rule == NO_RULE:
            return True
        if not 0 < last < sequence:
            return False
        if self.rule == CONSECUTIVE:
            return sequence == last + 1
        if self.rule == NAMES_PREVIOUS:
            return previous == last
        return self.rule == ID_RANGE and first == last + 1

    cdef int publish(self, FastPathTarget target, BookHead chain, sequence, venue_ns, moment) except -1:
        cdef Ladder ladder = <Ladder?>chain.ladder
        ladder.commit(self.match.sides)
        if ladder.alarm or ladder.too_deep():
            return False
        if chain.checksummed and not chain.has_checksum(self.match.checksum):
            return False
        cdef LazyChanges changes = LazyChanges.__new__(LazyChanges)
        changes.keep(self.match.sides)
        ns, clock_s = moment
        chain.sequence = sequence
        chain.venue_ns = venue_ns
        target.messages += 1
        target.heard_s = clock_s
        target.applied = moment
        market = target.market
        bid, ask = best_level(&ladder.sides[0]), best_level(&ladder.sides[1])
        cdef TopicHead topic = <TopicHead?>target.topic
        cdef tuple pushes = topic.pushes, depths = topic.depths
        cdef Py_ssize_t index
        for index in range(len(pushes)):
            if index and target.steady is not chain:  # A handler asked for a resync.
                break
            bids = asks = None
            if depth := depths[index]:
                bids = best_levels(&ladder.sides[0], depth)
                asks = best_levels(&ladder.sides[1], depth)
            pushes[index](
                BookUpdate(
                    market, sequence, False, bid, ask, changes, bids, asks, venue_ns, ns, clock_s
                )
            )
        return True


cdef inline int move_to_front(list items, Py_ssize_t index) except -1:
    """The next frame will very likely fit the same one."""
    while index:
        items[index - 1], items[index] = items[index], items[index - 1]
        index -= 1
    return 0

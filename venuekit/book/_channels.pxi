# The fast path's trades, quotes and tickers, and what it needs of the objects that it updates.
#
# Each `take_` routine does for the usual message what `Freshness.inspect` and then the subscription's
# `receive` would do. It returns False, having changed nothing, for any other message.

cdef object Trade = events.Trade
cdef object Quote = events.Quote
cdef object Ticker = events.Ticker
cdef object Greeks = events.Greeks
cdef object scale_exactly = events.EXACT.scaleb
cdef tuple TICKER_NAMES = tuple([name.replace("_ms", "_ns") for name in layout.TICKER_HOLES])
cdef uint64_t CURRENT_PRICES = (
    bit(LAST_PRICE) | bit(BID_PRICE) | bit(ASK_PRICE) | bit(MARK_PRICE) | bit(INDEX_PRICE)
)
cdef uint64_t PRICES = CURRENT_PRICES | bit(HIGH_24H) | bit(LOW_24H) | bit(UNDERLYING_PRICE)
cdef uint64_t VOLATILITIES = bit(MARK_IV) | bit(BID_IV) | bit(ASK_IV)
cdef uint64_t SIGNED = (
    bit(FUNDING_RATE) | bit(DELTA) | bit(GAMMA) | bit(VEGA) | bit(THETA) | bit(RHO)
)
cdef uint64_t NONE_IF_ZERO = bit(BID_SIZE) | bit(ASK_SIZE) | VOLATILITIES


cdef class BookHead:
    cdef public object ladder, sequence, venue_ns
    cdef public bint checksummed


cdef class TopicHead:
    cdef public object source, latest, trade_number
    cdef public RecentIds trade_ids
    cdef object _status
    cdef bint is_shown
    cdef tuple _sinks, pushes, depths

    def __cinit__(self):
        self.sinks = ()

    @property
    def sinks(self):
        return self._sinks

    @sinks.setter
    def sinks(self, tuple sinks not None):
        pushes, depths = [sink.push for sink in sinks], [sink.depth for sink in sinks]
        self._sinks, self.pushes, self.depths = sinks, tuple(pushes), tuple(depths)

    @property
    def status(self):
        return self._status

    @status.setter
    def status(self, status):
        self._status, self.is_shown = status, status.state == "synchronized"


cdef class FastPathTarget:
    cdef public object market, topic, depth, heard_s, applied, timed_ns, timed_s
    cdef public object state, withheld, pace, latest, paced_s
    cdef public dict newest, older, fields
    cdef public BookHead steady
    cdef public int64_t messages
    cdef public double accepted_s
    # The last quote that the fast path made, its sides, and its prices and sizes.
    cdef object quote, bid, ask
    cdef Number quoted[4]


cdef struct Timing:
    bint is_timed  # Whether the channel's times measure lag.
    bint has_started  # Whether the venue is past repeating what came before the subscription.
    double late_before_s  # On the venue's clock.


cdef inline object to_amount(const Amount* amount):
    return decimal_from(amount.text)


cdef inline int is_steady(FastPathTarget target, live) except -1:
    return (
        target.state is live
        and target.withheld is None
        and (<TopicHead?>target.topic).source is target
    )


cdef inline bint is_late(Timing timing, int64_t venue_ns) noexcept:
    return venue_ns != 0 and venue_ns / 1e9 < timing.late_before_s


cdef inline int note_time(FastPathTarget target, Timing timing, venue_ns, bint is_news, clock_s) except -1:
    cdef bint counts = is_news and timing.has_started
    if timing.is_timed and venue_ns is not None and (counts or venue_ns != target.timed_ns):
        target.timed_ns, target.timed_s = venue_ns, clock_s if counts else None
    return 0


cdef int take_trades(
    const Match* match, Matcher matcher, symbol, FastPathTarget target, live, Timing timing, moment
) except -1:
    cdef TopicHead topic = <TopicHead>target.topic
    cdef const Row* row
    cdef Py_ssize_t index, count = match.row_count
    cdef int64_t time_ns = 0
    cdef uint64_t hashed
    cdef bint is_new
    cdef RecentIds ids = <RecentIds?>topic.trade_ids
    for index in range(count):
        if is_late(timing, match.rows[index].venue_ns):
            return False
    ns, clock_s = moment
    venue_ns = None
    for index in range(count):
        row = match.rows + (count - 1 - index if matcher.newest_first else index)
        trade_id, side = to_str(row.id), "sell" if row.sells else "buy"
        price, size = to_amount(&row.price), to_amount(&row.size)
        hashed = hash_text(row.id)
        is_new = not ids.has(row.id, hashed)
        if row.venue_ns != time_ns:
            time_ns = row.venue_ns
            venue_ns = <object>time_ns if time_ns else None
            note_time(target, timing, venue_ns, is_new and time_ns > as_id(target.timed_ns), clock_s)
        if not (is_new and is_steady(target, live) and is_next_trade(topic, row)):
            # Earlier trades of the frame may be out, so it is too late to leave it all to `decode`.
            if (current := matcher.targets.get(symbol)) is not None:
                number = None if row.number < 0 else <object>row.number
                data = current.data_type(
                    symbol, trade_id, price, size, side, venue_ns, number, row.count
                )
                current.receive(data, ns, clock_s)
            continue
        target.messages += 1
        target.heard_s = clock_s
        ids.put(row.id, hashed)
        if row.number >= 0:
            topic.trade_number = row.number
        event = Trade(target.market, trade_id, price, size, side, venue_ns, ns, clock_s)
        for push in topic.pushes:
            push(event)
    return True


cdef inline bint is_next_trade(TopicHead topic, const Row* row) noexcept:
    if row.number < 0 or topic.trade_number is None:
        return True
    return 0 < row.count <= row.number and row.number - row.count == as_id(topic.trade_number)


cdef int publish_latest(FastPathTarget target, event, clock_s) except -1:
    cdef TopicHead topic = <TopicHead>target.topic
    target.messages += 1
    target.heard_s = clock_s
    target.latest = topic.latest = event
    for push in topic.pushes:
        if topic.latest is event:  # Unless trust lapsed during an earlier handler.
            push(event)
    return True


cdef inline object to_level(const Amount* amounts, last):
    """A side of a quote, from its price and then its size. Most quotes leave one side as it was."""
    if not amounts[1].value.head:
        return None
    price, size = to_amount(amounts), to_amount(amounts + 1)
    if last is not None and (<tuple>last)[0] is price and (<tuple>last)[1] is size:
        return last
    return new_level(price, size)


cdef int take_quote(const Match* match, FastPathTarget target, Timing timing, moment) except -1:
    cdef const Amount* bid = &match.amounts[<int>BID_PRICE]
    cdef const Amount* ask = &match.amounts[<int>ASK_PRICE]
    cdef int64_t head_min = match.form.head_min
    cdef int64_t last_id = as_id(target.newest.get("sequence", 0))
    cdef int64_t last_ns = as_id(target.newest.get("venue_ns", 0))
    cdef bint has_bid = bid[1].value.head != 0, has_ask = ask[1].value.head != 0
    if (
        min(bid[1].value.head, ask[1].value.head, last_id, last_ns) < 0
        or (has_bid and bid.value.head < head_min)
        or (has_ask and ask.value.head < head_min)
        or (
            has_bid
            and has_ask
            and not below(bid.value.head, bid.value.tail, ask.value.head, ask.value.tail)
        )
        or 0 <= match.sequence < last_id
        or (0 < match.venue_ns < last_ns and not 0 < last_id < match.sequence)
    ):
        return False
    ns, clock_s = moment
    best_bid, best_ask = to_level(bid, target.bid), to_level(ask, target.ask)
    sequence = None if match.sequence < 0 else <object>match.sequence
    venue_ns = <object>match.venue_ns if match.venue_ns else None
    cdef Number[4] numbers = [bid.value, bid[1].value, ask.value, ask[1].value]
    if timing.is_timed and match.venue_ns != as_id(target.timed_ns):
        if (last := target.latest) is not None and last is target.quote and has_bid and has_ask:
            is_news = memcmp(numbers, target.quoted, sizeof(numbers)) != 0
        else:
            is_news = last is None or last.bid != best_bid or last.ask != best_ask
        note_time(target, timing, venue_ns, is_news, clock_s)
    target.newest["sequence"] = sequence or 0
    target.newest["venue_ns"] = venue_ns or <object>last_ns
    event = Quote(target.market, sequence, best_bid, best_ask, venue_ns, ns, clock_s)
    target.quote, target.bid, target.ask, target.quoted = event, best_bid, best_ask, numbers
    return publish_latest(target, event, clock_s)


cdef int read_ticker(
    const Match* match, Matcher matcher, uint64_t given, dict known, list values
) except -1:
    """Append each field's value after this message. False if one is for the ordinary path."""
    cdef bint positive = match.form.head_min > 0
    cdef const Amount* amount
    cdef int field
    for field in range(TICKER_FIELDS):
        amount = &match.amounts[field]
        if not match.given & bit(field):
            values.append(None if given & bit(field) else known[TICKER_NAMES[field]])
        elif field == NEXT_FUNDING:
            values.append(match.next_funding_ns)
        elif amount.value.head < 0 and (positive if PRICES & bit(field) else not SIGNED & bit(field)):
            return False
        elif amount.text.start == NULL or (
            amount.value.head == 0
            and (positive if PRICES & bit(field) else NONE_IF_ZERO & bit(field) != 0)
        ):
            values.append(None)
        elif matcher.iv_in_percent and VOLATILITIES & bit(field):
            values.append(scale_exactly(to_amount(amount), -2))
        else:
            values.append(to_amount(amount))
    return True


cdef int take_ticker(
    const Match* match, Matcher matcher, FastPathTarget target, Timing timing, moment
) except -1:
    cdef uint64_t given = matcher.declared if matcher.clears_missing else match.given
    cdef int64_t newest_ns = 0, field_ns
    cdef list values = []
    cdef int field
    for each in target.newest.values():
        field_ns = as_id(each)
        if field_ns < 0:
            return False
        newest_ns = max(newest_ns, field_ns)
    for field in range(TICKER_FIELDS if 0 < match.venue_ns < newest_ns else 0):
        if given & bit(field) and match.venue_ns < as_id(target.newest.get(TICKER_NAMES[field], 0)):
            return False
    if not read_ticker(match, matcher, given, target.fields, values):
        return False
    (
        last, bid_price, bid_size, ask_price, ask_size, mark, index, rate, due_ns, interest,
        high, low, volume, underlying, mark_iv, bid_iv, ask_iv, delta, gamma, vega, theta, rho,
    ) = values
    # Venues differ in what half of a side means.
    if (bid_price is None) != (bid_size is None) or (ask_price is None) != (ask_size is None):
        return False
    bid = new_level(bid_price, bid_size) if bid_size else None
    ask = new_level(ask_price, ask_size) if ask_size else None
    if bid is not None and ask is not None and bid_price >= ask_price:
        return False
    ns, clock_s = moment
    is_news = given & CURRENT_PRICES != 0 and match.venue_ns > newest_ns
    venue_ns = <object>match.venue_ns if match.venue_ns else None
    note_time(target, timing, venue_ns, is_news, clock_s)
    paced = None if target.pace is None else target.pace.field
    for field in range(TICKER_FIELDS):
        if given & bit(field):
            name = TICKER_NAMES[field]
            target.fields[name] = values[field]
            if venue_ns is not None:
                target.newest[name] = venue_ns
                newest_ns = max(newest_ns, match.venue_ns)
            if paced is not None and name == paced:
                target.paced_s = clock_s
    if venue_ns is not None and newest_ns > match.venue_ns:
        venue_ns = newest_ns
    greeks = None
    if not (delta is None or gamma is None or vega is None or theta is None):
        greeks = Greeks(delta, gamma, vega, theta, rho)
    event = Ticker(
        target.market, last, bid, ask, mark, index, rate, due_ns, interest, high, low, volume,
        venue_ns, ns, clock_s, target.fields["funding_interval_s"], mark_iv, bid_iv, ask_iv,
        underlying, greeks,
    )
    return publish_latest(target, event, clock_s)

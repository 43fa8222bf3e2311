cdef class QueueCore:
    cdef public object depth, arrived, _queue
    cdef public dict _spared
    cdef public long long _crowded_from, _holding
    cdef public bint awaited, closed

    def __init__(self, depth, crowded_from, arrived):
        self.depth, self.arrived = depth, arrived
        self._queue = deque()
        self._spared = {}
        self._crowded_from = crowded_from

    def __len__(self):
        return self.count()

    def push(self, event, /):
        self.put(event)

    def pop(self):
        return self.take()

    def expect(self):
        self.awaited = not (self.count() or self.closed)
        return self.awaited

    cdef inline Py_ssize_t count(self) except -1:
        return len(self._queue) + len(self._spared)

    cdef inline int put(self, item) except -1:
        append(self._queue, item)
        if len(self._queue) >= self._crowded_from:
            self._when_crowded(item)
        if self.awaited:
            self.awaited = False
            self.arrived.notify()
        return 0

    cdef inline object take(self):
        if (self._holding or self._spared) and (event := self._before_pop()) is not None:
            return event
        return popleft(self._queue) if len(self._queue) else None


@cython.final
@cython.no_gc
@cython.freelist(16)
cdef class Slot:
    cdef public object market, channel, event, clock_s, parts
    cdef public bint snapshot

    def __init__(self, channel, event):
        self.fill(channel, event.market, event)

    cdef inline int fill(self, channel, market, event) except -1:
        self.market, self.channel, self.event, self.clock_s = market, channel, event, event.clock_s
        return 0


cdef class LatestCore(QueueCore):
    cdef public dict _slots

    def push(self, event, /):
        kind = type(event)
        if kind is Trade:
            channel = None
        elif kind is BookUpdate:
            channel = "book"
        elif kind is Quote:
            channel = "quotes"
        else:
            channel = self._choose_slots(event)
        if channel is None:
            self.put(event)
            return
        cdef dict slots = self._slots[channel]
        market = event.market
        cdef Slot slot = slots.get(market)
        if slot is None:
            slot = Slot.__new__(Slot)
            slot.fill(channel, market, event)
            slots[market] = slot
            self.put(slot)
        elif kind is BookUpdate:
            self._conflate(slot, event)
        else:
            slot.event = event

    def pop(self):
        while type(item := self.take()) is Slot:
            if (event := self.empty(<Slot>item)) is not None:
                return event
        return item

    def _take_slot(self, Slot slot not None, /):
        return self.empty(slot)

    cdef object empty(self, Slot slot):
        if slot.event is None:
            return None
        del self._slots[slot.channel][slot.market]
        return slot.event if slot.parts is None else self._merge(slot)

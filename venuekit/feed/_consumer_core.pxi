cdef object limits():
    return import_module("venuekit.feed.consumer_core")


cdef class StatsCore:
    cdef public long long consumed, _window_events, _window_late
    cdef public double cached_until_s, _taken_s, _window_began_s
    cdef readonly object _budget_s, _samples
    cdef double window_s_max

    def __init__(self, age_budget_s):
        self.cached_until_s = self._taken_s = self._window_began_s = -INFINITY
        self._budget_s = age_budget_s
        self._samples = deque(maxlen=limits().SAMPLES_KEPT)
        self.window_s_max = limits().WINDOW_S_MAX

    def sample(self, event, double now_s, long long count, /):
        self.add(event, now_s, count)

    cdef int add(self, event, double now_s, long long count) except -1:
        self.consumed += count
        self._taken_s = now_s
        kind = type(event)
        if self._budget_s is None or kind is Status or (kind is BookUpdate and event.snapshot):
            return 0
        cdef double clock_s = event.clock_s, age_s = now_s - clock_s
        if clock_s <= self.cached_until_s and (kind is Quote or kind is Ticker):
            return 0
        append(self._samples, (age_s, count))
        cdef bint is_late = age_s > <double>self._budget_s
        if now_s - self._window_began_s > self.window_s_max:
            self._window_began_s = now_s
            self._window_events = self._window_late = self._window_late * is_late
        self._window_events += count
        if is_late:
            self._window_late += count
            self._note_late(age_s, now_s)
        return 0


@cython.final
cdef class AlarmWatch:
    """Asks `source.time_ns() >= source.trust_timer.alarm_ns`, and makes no int if it can help it."""

    cdef object timer, time_ns, alarm
    cdef long long alarm_ns
    cdef void* system_clock

    def __cinit__(self, source):
        self.timer, self.time_ns = source.trust_timer, source.time_ns
        # Tests that travel in time swap the C function inside `time.time_ns`, before or after this.
        if PyCFunction_Check(self.time_ns) and self.time_ns is time.time_ns:
            if system_time_ns() <= self.time_ns() <= system_time_ns():
                self.system_clock = c_function_of(self.time_ns)

    cdef inline int has_rung(self) except -1:
        if self.system_clock == NULL or self.system_clock != c_function_of(self.time_ns):
            return self.time_ns() >= self.timer.alarm_ns
        if (alarm := self.timer.alarm_ns) is not self.alarm:
            self.alarm, self.alarm_ns = alarm, min(max(alarm, LLONG_MIN), LLONG_MAX)
        return system_time_ns() >= self.alarm_ns


cdef class HandlerCore:
    cdef public object depth, _call
    cdef public long long _until_sample
    cdef AlarmWatch watch

    def __init__(self, handler, depth, source):
        self.depth, self._call, self._until_sample = depth, handler, 1
        self.watch = AlarmWatch(source)

    def push(self, event, /):
        if self.watch.has_rung() and not self._survives_review(event):
            return
        self._until_sample -= 1
        call = self._call
        try:
            if self._until_sample > 0:
                call(event)
            else:
                self._call_timed(event)
        except Exception as error:
            self._fail(error)


cdef class StreamCore:
    cdef readonly object _pop, _now
    cdef public double _turn_ends_s
    cdef AlarmWatch watch
    cdef object review
    cdef QueueCore queue
    cdef StatsCore stats
    cdef long long turn_left, until_sample, stride, turn_events_max, stride_max
    cdef double turn_s_max
    cdef bint pops_plainly

    def __init__(self, source, QueueCore queue not None, StatsCore stats not None, now):
        self.watch, self.review = AlarmWatch(source), source.review
        self.queue, self._pop, self.stats, self._now = queue, queue.pop, stats, now
        self.pops_plainly = type(queue).pop is QueueCore.pop
        self._turn_ends_s = -INFINITY
        self.turn_s_max, self.turn_events_max = limits().TURN_S_MAX, limits().TURN_EVENTS_MAX
        self.stride_max = limits().STRIDE_MAX
        kind = type(self)
        if kind.__anext__ is kind._next:  # Only `async for` and `anext` use the slot.
            (<TypeSlots*>kind).tp_as_async.am_anext = (<TypeSlots*>StreamCore).tp_as_async.am_anext

    def __anext__(self):
        if not (self.until_sample or (self.turn_left > 1 and self.queue.count())):
            return self._next()
        cdef NextEvent step = NextEvent.__new__(NextEvent)
        step.stream = self
        return step

    def _take_in_turn(self):
        return self.take_in_turn()

    def _take_on_waking(self):
        cdef double now_s = self._now()
        if self.watch.has_rung() or now_s >= <double>self.watch.timer.alarm_s:
            self.review()
        event = None if self.queue.closed else self.pop()
        if event is None:
            return None
        self.stats.add(event, now_s, 1)
        self.begin_turn(now_s)
        return event

    def _begin_turn(self, double now_s, /):
        self.begin_turn(now_s)

    cdef inline object pop(self):
        return self.queue.take() if self.pops_plainly else self._pop()

    cdef inline void begin_turn(self, double now_s) noexcept:
        self._turn_ends_s, self.turn_left = now_s + self.turn_s_max, self.turn_events_max

    cdef object take_in_turn(self):
        cdef double now_s
        if self.watch.has_rung():
            self.review()
        if self.until_sample and (event := self.pop()) is not None:
            self.until_sample -= 1
            return event
        cdef long long taken = self.stride - self.until_sample
        self.until_sample = self.stride = 0
        self.turn_left -= taken + 1
        if self.turn_left > 0 and self.queue.count():
            now_s = self._now()
            if now_s < self._turn_ends_s and (event := self.pop()) is not None:
                self.stats.add(event, now_s, taken + 1)
                self.until_sample = self.stride = min(2 * taken + 1, self.stride_max)
                return event
        self.stats.consumed += taken
        return None


@cython.final
@cython.freelist(8)
cdef class NextEvent:
    """Acts as the coroutine `stream._next()`, which it makes only if it has to wait."""

    cdef StreamCore stream  # None once it has begun.
    cdef object waiting

    def __await__(self):
        return self

    def __iter__(self):
        return self

    def __next__(self):
        return self.send(None)

    def send(self, value):
        return self.coroutine().send(value)

    def throw(self, *error):
        return self.coroutine().throw(*error)

    def close(self):
        self.stream = None
        if self.waiting is not None:
            self.waiting.close()

    cdef object coroutine(self):
        stream, self.stream = self.stream, None
        if stream is not None:
            self.waiting = stream._next()
        elif self.waiting is None:
            raise RuntimeError("cannot reuse already awaited coroutine")
        return self.waiting


cdef object spare_stop = StopIteration()


cdef inline int keep_for_stop(value) except -1:
    """`await` takes a StopIteration's value and drops it, so the same one can serve again."""
    global spare_stop
    cdef PyStopIterationObject* stop = <PyStopIterationObject*>spare_stop
    if count_references(<PyObject*>stop) > 1 or stop.traceback != NULL:
        spare_stop = StopIteration()
        stop = <PyStopIterationObject*>spare_stop
    cdef PyObject* earlier = stop.value
    Py_INCREF(value)
    stop.value = <PyObject*>value
    Py_XDECREF(earlier)
    return 0


cdef PyObject* step_quickly(NextEvent self) except NULL:
    """What `await` calls in place of `__next__`.

    A `raise StopIteration` here would get a traceback, which costs more than a whole coroutine.
    """
    stream, self.stream = self.stream, None
    if stream is not None:
        if (event := stream.take_in_turn()) is not None:
            keep_for_stop(event)
            Py_INCREF(StopIteration)
            Py_INCREF(spare_stop)
            PyErr_Restore(<PyObject*>StopIteration, <PyObject*>spare_stop, NULL)
            return NULL
        self.waiting = stream._next()
    elif self.waiting is not None and self.waiting.cr_await is not None:
        # Trio resumes a task through `send`, so this is a second `await`.
        raise RuntimeError("coroutine is being awaited already")
    request = self.send(None)
    Py_INCREF(request)
    return <PyObject*>request


(<TypeSlots*>NextEvent).tp_iternext = <iternextfunc>step_quickly

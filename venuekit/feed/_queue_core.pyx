# cython: language_level=3, auto_pickle=False, binding=False
"""The compiled `lane.PlainQueueCore`."""

from collections import deque

cdef object append = deque.append
cdef object popleft = deque.popleft


cdef class QueueCore:
    cdef public object depth, _queue
    cdef public dict _spared
    cdef public long long _crowded_from, _holding
    cdef public bint awaited

    def __init__(self, depth, crowded_from):
        self.depth = depth
        self._queue = deque()
        self._spared = {}
        self._crowded_from = crowded_from

    def push(self, event, /):
        append(self._queue, event)
        if self.awaited or len(self._queue) >= self._crowded_from:
            self._after_push(event)

    def pop(self):
        if (self._holding or self._spared) and (event := self._before_pop()) is not None:
            return event
        return popleft(self._queue) if len(self._queue) else None

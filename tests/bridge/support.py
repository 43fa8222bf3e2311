"""Three hosts behind one async interface, so that a test is written once for all of them."""

import asyncio
import inspect
import threading
import time
from contextlib import asynccontextmanager

import trio

import venuekit
from venuekit import aio, blocking

MARKET, OTHER = "bybit:BTC-USDT-PERP", "bybit:ETH-USDT-PERP"
PATIENCE_S = 30


class TrioHost:
    api = venuekit
    sleep = staticmethod(trio.sleep)

    def run(self, main):
        async def patiently():
            async with self.timeout(PATIENCE_S):
                await main()

        self.start(patiently)

    def start(self, main):
        trio.run(main)

    @asynccontextmanager
    async def timeout(self, seconds):
        with trio.move_on_after(seconds) as scope:
            yield
        if scope.cancelled_caught:
            raise TimeoutError

    async def until(self, condition):
        deadline_s = time.monotonic() + PATIENCE_S
        while not condition():
            assert time.monotonic() < deadline_s
            await self.sleep(0.005)


class AsyncioHost(TrioHost):
    api = aio
    sleep, timeout = staticmethod(asyncio.sleep), staticmethod(asyncio.timeout)

    def start(self, main):
        asyncio.run(main())


class BlockingHost(TrioHost):
    """Its coroutines never suspend, so they need no event loop."""

    timeout_s = None

    @property
    def api(self):
        return AsAsync(blocking, self)

    def start(self, main):
        try:
            main().send(None)
        except StopIteration:
            return
        raise AssertionError("the test awaited something that needs a loop")

    async def sleep(self, seconds):
        time.sleep(seconds)  # noqa: ASYNC251

    @asynccontextmanager
    async def timeout(self, seconds):
        before, self.timeout_s = self.timeout_s, seconds
        try:
            yield
        finally:
            self.timeout_s = before


class AsAsync:
    """A part of `venuekit.blocking`, spelled as the async APIs are."""

    def __init__(self, target, host):
        self.target, self.host = target, host

    def __getattr__(self, name):
        value = getattr(self.target, "close" if name == "aclose" else name)
        if not inspect.isroutine(value):
            return value

        def call(*args, **kwargs):
            if "timeout_s" in inspect.signature(value).parameters:
                kwargs["timeout_s"] = self.host.timeout_s
            if isinstance(kwargs.get("feed"), AsAsync):
                kwargs["feed"] = kwargs["feed"].target
            result = value(*args, **kwargs)
            wraps = name == "batches" or isinstance(result, blocking.Opener)
            return AsAsync(result, self.host) if wraps else result

        async def wait(*args, **kwargs):
            return call(*args, **kwargs)

        waits = name == "aclose" or "timeout_s" in inspect.signature(value).parameters
        return wait if waits and name != "batches" else call

    async def __aenter__(self):
        return AsAsync(self.target.__enter__(), self.host)

    async def __aexit__(self, *details):
        return self.target.__exit__(*details)

    def __aiter__(self):
        return self

    async def __anext__(self):
        try:
            return next(self.target)
        except StopIteration:
            raise StopAsyncIteration from None


HOSTS = {"trio": TrioHost, "asyncio": AsyncioHost, "blocking": BlockingHost}


def drain(stream):
    events = []
    while True:
        try:
            events.append(stream.receive_nowait())
        except trio.WouldBlock:
            return events


def feed_threads():
    return [each for each in threading.enumerate() if each.name in ("venuekit", "venuekit-record")]

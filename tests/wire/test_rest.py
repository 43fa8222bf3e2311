import gzip
import time
from contextlib import nullcontext, suppress
from random import Random

import httpx
import pytest
import trio

from tests.wire.peers import HOST, background, memory_within, rest_client
from venuekit.adapter.limits import Rate
from venuekit.adapter.venue import Rejection, Request
from venuekit.model.errors import VenueUnavailable
from venuekit.wire import rest
from venuekit.wire.dial import Dialer
from venuekit.wire.network import Network
from venuekit.wire.pacing import Pause
from venuekit.wire.replies import PAUSE_S_MAX, REFUSAL_S_MAX
from venuekit.wire.rest import REQUEST_S_MAX

NOW_NS = 1_767_225_600 * 10**9  # Thursday 1 January 2026, 00:00 UTC.
GZIP = {"content-encoding": "gzip"}


class Venue:
    """Gives one reply to every request. If `endless`, it repeats the body every `every_s`."""

    def __init__(self, status=200, headers=None, body=b"{}", endless=False, every_s=0):
        self.asked = []
        self.open_replies = 0
        venue = self

        class Body(httpx.AsyncByteStream):
            async def __aiter__(self):
                yield body
                while endless:
                    await trio.sleep(every_s)
                    yield body

            async def aclose(self):
                venue.open_replies -= 1

        def answer(request):
            self.asked.append((trio.current_time(), request))
            self.open_replies += 1
            return httpx.Response(status, headers=headers, stream=Body())

        self.dialer = Dialer(Network(http=httpx.MockTransport(answer), time_ns=lambda: NOW_NS))

    def client(self, **options):
        return rest_client(self.dialer, **options)


async def failure_of(client):
    with pytest.raises(VenueUnavailable) as caught:
        await client.fetch(Request("/"))
    return caught.value


async def test_any_symbol_survives_the_query(autojump_clock):
    venue = Venue()
    client = venue.client(headers={"x-demo": "1"})
    reply = await client.fetch(Request("/depth", {"symbol": "测试 &#=USDT", "limit": 5}))
    [(_, request)] = venue.asked
    assert dict(request.url.params) == {"symbol": "测试 &#=USDT", "limit": "5"}
    assert request.headers["x-demo"] == "1"
    assert reply.url.startswith(f"https://{HOST}/depth?symbol=%E6%B5%8B%E8%AF%95")
    assert (reply.status, reply.body) == (200, b"{}")


@pytest.mark.parametrize(("params", "query"), [({}, "a=1"), ({"b": 2}, "a=1&b=2")])
async def test_a_query_in_the_path_is_kept(params, query, autojump_clock):
    reply = await Venue().client().fetch(Request("/list?a=1", params))
    assert reply.url == f"https://{HOST}/list?{query}"


async def test_a_storm_of_snapshots_keeps_within_the_budget_and_urgent_requests_pass_it(
    autojump_clock,
):
    venue = Venue()
    client = venue.client(rate=Rate(6000, 60))
    async with trio.open_nursery() as nursery:
        for _ in range(200):
            nursery.start_soon(client.fetch, Request("/snapshot", weight=50))
        await trio.sleep(1)
        await client.fetch(Request("/probe", weight=50), priority="urgent")
        assert trio.current_time() == 1
    times_s = [at_s for at_s, _ in venue.asked]
    assert len(times_s) == 201
    assert all(late - early > 60 for early, late in zip(times_s, times_s[120:], strict=False))
    assert times_s[-1] < 122


@pytest.fixture
def _far_from_greenwich():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "WEST5")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("_far_from_greenwich")
@pytest.mark.parametrize(
    ("status", "retry_after", "pause_s"),
    [
        (429, "42", 42),
        (429, " 1.5 ", 1.5),
        (418, "7200", 7200),
        (503, "5", 5),
        (429, "Thu, 01 Jan 2026 00:01:30 GMT", 90),
        (429, "Thu Jan  1 00:01:30 2026", 90),
        (429, "9" * 30, PAUSE_S_MAX),
        (429, None, 10),
        (418, None, 120),
        (403, None, 60),
        (451, None, 300),
        *[(429, nonsense, 10) for nonsense in ("soon", "", "-5", "0", "nan", "inf")],
        (429, "Wed, 31 Dec 2025 00:00:00 GMT", 10),
        (429, "Thu, 99 Jan 99999999999 00:00:00 GMT", 10),
    ],
)
async def test_a_demand_to_stop_pauses_every_client_of_the_venue(
    status, retry_after, pause_s, autojump_clock
):
    pause, other = Pause(), Venue()
    refusing = Venue(status, {} if retry_after is None else {"retry-after": retry_after})
    first = await failure_of(refusing.client(pause=pause))
    assert first.retry_after_s == pause_s
    await trio.sleep(pause_s - 1)
    second = await failure_of(other.client(pause=pause))
    assert (second.reason, second.retry_after_s, other.asked) == (first.reason, 1, [])
    await trio.sleep(1)
    assert (await other.client(pause=pause).fetch(Request("/"))).status == 200


async def test_a_shorter_pause_does_not_end_a_longer_one(autojump_clock):
    pause = Pause()
    pause.begin(VenueUnavailable("rate_limited", "banned", 120))
    pause.begin(VenueUnavailable("rate_limited", "slow down", 1))
    await trio.sleep(20)
    assert (await failure_of(Venue().client(pause=pause))).retry_after_s == 100


async def test_requests_that_were_waiting_for_the_budget_obey_a_pause(autojump_clock):
    venue = Venue(418)
    client = venue.client(rate=Rate(1, 1))
    async with trio.open_nursery() as nursery:
        for _ in range(20):
            nursery.start_soon(failure_of, client)
    assert len(venue.asked) == 1


@pytest.mark.parametrize(
    "body",
    [{"endless": True, "every_s": 5}, {"endless": True, "body": bytes(4096)}, {"headers": GZIP}],
    ids=["slow", "endless", "corrupt"],
)
async def test_a_429_counts_whatever_becomes_of_its_body(body, autojump_clock):
    failure = await failure_of(Venue(429, **body).client())
    assert (failure.reason, failure.retry_after_s) == ("rate_limited", 10)
    assert trio.current_time() <= REFUSAL_S_MAX


@pytest.mark.parametrize(("status", "reason"), [(400, "refused"), (502, "unreachable")])
async def test_an_ordinary_failure_quotes_the_venue_and_pauses_nothing(
    status, reason, autojump_clock
):
    venue = Venue(status, GZIP, gzip.compress(b"bad\nsymbol"))
    client = venue.client()
    for _ in range(2):
        assert str(await failure_of(client)) == f"{reason}: HTTP {status} bad symbol"
    assert len(venue.asked) == 2


async def test_the_adapter_may_find_a_refusal_in_a_200(autojump_clock):
    client = Venue(body=b"too many").client(
        diagnose=lambda status, body: Rejection("rate_limited", body.decode(), pause_s=3)
    )
    failure = await failure_of(client)
    assert (str(failure), failure.retry_after_s) == ("rate_limited: too many", 3)


async def test_cancelled_requests_free_their_slots_and_replies(autojump_clock):
    venue = Venue(endless=True, every_s=5)
    client = venue.client()
    for _ in range(2):
        async with background() as nursery:
            for _ in range(20):
                nursery.start_soon(client.fetch, Request("/"))
            await trio.sleep(1)
            assert venue.open_replies == 8
        assert venue.open_replies == 0


async def test_a_reply_that_trickles_for_ever_is_given_up(autojump_clock):
    failure = await failure_of(Venue(endless=True, every_s=7).client())
    assert (failure.reason, trio.current_time()) == ("unreachable", REQUEST_S_MAX)


@pytest.mark.parametrize("body", [b"", Random(0).randbytes(2**20 + 9), bytes(3 * 2**20)], ids=len)
async def test_gzip_is_inflated(body, autojump_clock):
    venue = Venue(200, {"content-encoding": "GZip"}, gzip.compress(body, 1))
    assert (await venue.client().fetch(Request("/"))).body == body


@pytest.mark.parametrize(
    "body", [b"{}", gzip.compress(b"{}", mtime=0)[:-3], gzip.compress(b"{}", mtime=0) * 2]
)
async def test_damaged_gzip_is_never_taken_for_a_whole_reply(body, autojump_clock):
    assert (await failure_of(Venue(200, GZIP, body).client())).reason == "unreadable"


@pytest.mark.parametrize("packed", [False, True])
async def test_the_size_limit_is_exact(monkeypatch, packed, autojump_clock):
    monkeypatch.setattr(rest, "REPLY_BYTES_MAX", 1000)
    fitted = []
    for length in (1000, 1001):
        venue = (
            Venue(200, GZIP, gzip.compress(bytes(length))) if packed else Venue(body=bytes(length))
        )
        with suppress(VenueUnavailable):
            fitted.append(len((await venue.client().fetch(Request("/"))).body))
    assert fitted == [1000]


@pytest.mark.parametrize("bomb", [False, True])
async def test_an_oversized_reply_is_refused_in_bounded_memory(monkeypatch, bomb, autojump_clock):
    monkeypatch.setattr(rest, "REPLY_BYTES_MAX", 2_000_000)
    if bomb:
        venue = Venue(200, GZIP, gzip.compress(bytes(40_000_000), 1))
    else:
        venue = Venue(body=bytes(65_536), endless=True)
    client = venue.client()
    with memory_within(7_000_000):
        failure = await failure_of(client)
    assert str(failure) == "unreadable: a REST reply is over the limit of 2,000,000 bytes"
    assert venue.open_replies == 0


async def test_a_send_and_a_receive_that_fail_together_give_one_error(monkeypatch, autojump_clock):
    class Broken:
        async def send(self, text):
            raise VenueUnavailable("silent", "nothing could be sent")

        async def receive(self):
            raise VenueUnavailable("closed", "the connection ended")

    monkeypatch.setattr(rest, "open_link", lambda *args, **options: nullcontext(Broken()))
    with pytest.raises(VenueUnavailable, match="unreachable: no reply"):
        await Venue().client().fetch(Request("/", text="hello"))

"""A publisher, a real Redis and a reader. Every update is checked against the true book."""

import logging
import sys

import attrs
import pytest
import trio
import trustme
from msgspec.structs import replace

import venuekit
from tests.redis.support import (
    MARKET,
    OTHER,
    Follower,
    die,
    free_port,
    open_hop,
    open_reader,
    publishing,
    until,
)
from venuekit import Quote, Status, Ticker, Trade
from venuekit.redis import outbox
from venuekit.redis.address import PASSWORD_VARIABLE
from venuekit.testing import open_simulator

BOOK = f"venuekit:0:book:{MARKET}"
LEASE = f"venuekit:0:lease:{MARKET}"


def simulate(*venues):
    return open_simulator(*venues or ["bybit"], in_memory=True, updates_per_s=50)


async def listeners(redis, channel):
    return (await redis.call("PUBSUB", "NUMSUB", channel))[1]


@pytest.mark.parametrize("venue", ["binance", "bybit", "deribit", "kraken", "okx"])
async def test_every_event_arrives_as_the_publisher_had_it(redis, venue):
    channels, sent, got = ("book", "trades", "quotes", "ticker"), [], []
    async with simulate(venue) as sim, open_reader(redis.url, 1) as feed:
        # The one with tiny prices and huge sizes.
        market = next(m for m in sim.markets if "BTC" not in m and "ETH" not in m)
        async with (
            publishing(sim, redis.url, market, channels=channels, heartbeat_s=1) as publisher,
            publisher.feed.subscribe(market, channels=channels, depth=5, handler=sent.append),
        ):
            instrument = await publisher.feed.instrument(market)
            await until(lambda: feed.venues)
            assert await feed.instruments(venue.upper()) == [attrs.evolve(instrument, extra={})]
            async with feed.subscribe(
                market.lower(), channels=channels, depth=5, handler=got.append
            ):
                kinds = {venuekit.BookUpdate, Trade, Quote, Ticker, Status}
                await until(lambda: len(got) > 40 and set(map(type, got)) == kinds)
                assert feed.health().synchronized
    for kind in kinds - {Status}:
        ours, theirs = (
            [replace(e, recv_ns=0) for e in events if type(e) is kind] for events in (got, sent)
        )
        ours = ours[kind is venuekit.BookUpdate :]  # Its snapshot was made for us alone.
        assert any(theirs[at : at + len(ours)] == ours for at in range(len(theirs))), kind


async def test_a_late_joiner_gets_a_snapshot_and_disturbs_nobody(redis):
    async with open_hop(redis) as (sim, _, _, first), open_reader(redis.url) as late:
        sim.pause()
        second, snapshots = Follower(sim), first.snapshots
        async with late.subscribe(MARKET, channels="book,ticker", handler=second):
            await until(lambda: second.sides and Ticker in map(type, second.events))
            sim.resume()
            await second.moving()
        assert first.snapshots == snapshots


async def test_a_channel_is_listened_to_only_while_a_stream_wants_it(redis):
    async with simulate() as sim, publishing(sim, redis.url), open_reader(redis.url) as feed:
        await until(lambda: feed.venues == ("bybit",))
        assert await listeners(redis, BOOK) == 0
        async with feed.subscribe(MARKET), feed.subscribe("bybit:BTCUSDT"):
            await feed.wait_synchronized()
            assert await listeners(redis, BOOK) == 1
            assert feed.health().connections[0].subscriptions == 1
        with trio.fail_after(10):
            while await listeners(redis, BOOK):
                await trio.sleep(0.01)


async def test_what_is_not_published_is_named(redis):
    async with (
        simulate() as sim,
        publishing(sim, redis.url, channels=["book"]),
        open_reader(redis.url) as feed,
        open_reader(f"{redis.url}/1") as elsewhere,
    ):
        await until(lambda: feed.venues)
        with pytest.raises(venuekit.UnknownMarket, match=f"Did you mean '{MARKET}'"):
            await feed.instrument("bybit:BTC-USTD-PERP")
        with pytest.raises(venuekit.UnknownVenue, match="The choices are: bybit"):
            await feed.instruments("okx")
        with pytest.raises(venuekit.UnknownVenue):
            await elsewhere.instrument(MARKET)
        with pytest.raises(venuekit.UsageError, match="--depth 101"):
            async with feed.subscribe(MARKET, depth=101):
                pass
        async with feed.subscribe(MARKET, channels="trades") as stream:
            assert (await stream.receive()).reason == "refused"


async def test_a_loss_upstream_is_passed_on(redis):
    async with open_hop(redis) as (sim, _, _, follower):
        sim.lose_update(MARKET)
        await follower.told("gap")
        await follower.moving()


async def test_losing_the_last_message_is_noticed(redis):
    async with open_hop(redis) as (sim, publisher, feed, follower):
        sender = publisher._senders[MARKET]["book"]
        sim.pause()
        await until(lambda: feed.book(MARKET).sequence == sim.book(MARKET).sequence)
        sender.sequence += 1  # An event that took its number and never arrived.
        await follower.told("gap")
        await feed.wait_synchronized(MARKET)


async def test_a_full_outbox_loses_events_and_says_so(redis, monkeypatch):
    async with open_hop(redis) as (sim, publisher, _, follower):
        with monkeypatch.context() as patch:
            patch.setattr(outbox, "OUTBOX_BYTES_MAX", 2_000)
            sim.burst(MARKET, moves=300)
            await follower.told("gap")
            assert publisher._outbox._bytes < 20_000
        await follower.moving()


async def test_redis_fails_in_every_way_and_the_book_recovers(redis):
    async with open_hop(redis) as (_, publisher, feed, follower):
        epoch = publisher._senders[MARKET]["book"].epoch
        redis.restart()
        await follower.told("closed")
        await follower.moving()
        assert publisher._senders[MARKET]["book"].epoch > epoch

        await redis.call("CLIENT", "KILL", "TYPE", "pubsub")
        await follower.told("closed")
        await follower.moving()

        await redis.call("FLUSHALL")
        await follower.told("gap")
        await follower.moving()

        redis.freeze()
        await follower.told("silent")
        with pytest.raises(venuekit.BookNotSynchronized, match="silent"):
            feed.book(MARKET)
        await until(lambda: not feed.health().connections[0].connected and not publisher._senders)
        sequence = publisher.feed.book(MARKET).sequence
        await until(lambda: publisher.feed.book(MARKET).sequence > sequence + 40)
        redis.thaw()
        await follower.moving()
        assert feed.health().connections[0].reconnects >= 3


async def test_both_ends_may_start_before_redis(redis):
    redis.kill()
    async with simulate() as sim, publishing(sim, redis.url), open_reader(redis.url) as feed:
        with pytest.raises(venuekit.VenueUnavailable, match="cannot be reached"):
            await feed.instrument(MARKET)
        async with feed.subscribe(MARKET, handler=(follower := Follower(sim))):
            await follower.told("unreachable")
            redis.start()
            await follower.moving()


async def test_a_second_publisher_is_refused_while_the_first_lives(redis):
    async with open_hop(redis) as (sim, _, _, follower):
        with pytest.raises(venuekit.UsageError, match=f"{MARKET} already has a publisher"):
            async with publishing(sim, redis.url, OTHER, MARKET):
                await trio.sleep(10)
        assert not await redis.call("EXISTS", f"venuekit:0:lease:{OTHER}")
        await follower.moving()


async def test_publishers_split_the_markets(redis):
    async with open_hop(redis) as (sim, _, feed, _), publishing(sim, redis.url, OTHER):
        await until(lambda: OTHER in feed._source._directory.published)
        assert [each.market for each in await feed.instruments("bybit")] == [MARKET, OTHER]
        async with feed.subscribe(OTHER, handler=(follower := Follower(sim, OTHER))):
            await follower.moving()


async def test_a_dead_publisher_is_noticed_and_replaced(redis):
    async with open_hop(redis) as (sim, first, feed, follower):
        die(first)
        await follower.told("silent")
        await until(lambda: feed.venues == ())
        # Each channel's silence counts from its own last message.
        await until(lambda: all(each.state != "synchronized" for each in feed.health().markets))
        async with publishing(sim, redis.url) as second:
            await follower.moving()
            die(second)
            async with publishing(sim, redis.url):  # While the lease has yet to run out.
                await follower.told("silent", "gap")
                await follower.moving()
        await follower.told("closed")
        await until(lambda: not feed.venues)
        assert not await redis.call("EXISTS", LEASE)


async def test_a_standby_takes_over(redis):
    async with open_hop(redis) as (sim, first, _, follower):
        async with publishing(sim, redis.url, standby=True) as spare:
            await trio.sleep(1.2)  # Past the time at which it would be refused.
            assert not spare._senders
            die(first)
            await follower.told("silent", "gap")
            await follower.moving()
    ids = [event.id for event in follower.events if isinstance(event, Trade)]
    assert len(ids) == len(set(ids)) > 0


async def test_a_publisher_that_has_lost_its_lease_says_nothing_until_it_is_back(redis):
    async with open_hop(redis) as (_, _, _, follower):
        await redis.call("SET", LEASE, "elsewhere/1/abc")
        await follower.told("silent")
        await trio.sleep(0.4)
        assert follower.sides is None
        await redis.call("DEL", LEASE)
        await follower.moving()


async def test_rubbish_in_redis_costs_a_resync(redis):
    async with open_hop(redis) as (_, _, feed, follower):
        await redis.call("SET", "venuekit:0:listing:odd", "[")
        await redis.call("SADD", "venuekit:0:listings", "venuekit:0:listing:odd")
        await redis.call("PUBLISH", f"venuekit:0:want:{MARKET}", b"\xff")
        await redis.call("PUBLISH", BOOK, b"\xff{")
        await follower.told("unreadable")
        await follower.moving()
        assert feed.health().connections[0].unreadable == 1
        # As from a publisher whose Redis had its clock a century ahead.
        await redis.call("PUBLISH", BOOK, '{"version":1,"epoch":8000000000000000,"sequence":0}')
        await follower.told("gap")
        await follower.moving()
        assert feed.venues == ("bybit",)


async def test_a_stream_that_blocks_is_told_and_recovers(redis):
    async with open_hop(redis) as (_, _, feed, follower):
        async with feed.subscribe(MARKET, overflow="block", capacity=5):
            await follower.told("stalled")
        await follower.moving()


async def test_a_password_works_and_is_never_shown(redis, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    redis.restart("--requirepass", "s3cr/t")
    for login in (":wr0ng@", ""):
        with pytest.raises(venuekit.UsageError, match="refuses the login") as refusal:
            async with open_reader(redis.url.replace("//", f"//{login}")):
                pass
        assert "wr0ng" not in repr(refusal.value)
    monkeypatch.setenv(PASSWORD_VARIABLE, "s3cr/t")
    async with open_reader(redis.url) as feed:
        assert feed.health().connections[0].connected
    monkeypatch.delenv(PASSWORD_VARIABLE)
    redis.url = redis.url.replace("//", "//:s3cr%2Ft@")
    async with open_hop(redis) as (_, _, feed, follower):
        # As Redis 5 does, this one repeats the arguments of a command that it does not know.
        redis.restart("--requirepass", "s3cr/t", "--rename-command", "HELLO", "")
        await follower.told("refused")
        shown = repr([feed.health(), follower.events, vars(feed._source._connector)])
    assert "Trying again" in caplog.text
    assert "s3cr" not in shown + caplog.text
    assert "wr0ng" not in caplog.text


async def test_a_user_needs_only_our_keys_and_channels(redis):
    rights = ("on", ">pw", "~venuekit:*", "+@all", "-@admin", "-@dangerous", "resetchannels")
    await redis.call("ACL", "SETUSER", "deaf", *rights)
    await redis.call("ACL", "SETUSER", "desk", *rights, "&venuekit:*")
    with pytest.raises(venuekit.UsageError, match="permission"):
        async with open_reader(redis.url.replace("//", "//deaf:pw@"), 1):
            await trio.sleep(10)
    redis.url = redis.url.replace("//", "//desk:pw@")
    async with open_hop(redis) as (_, _, feed, _):
        assert feed.health().connections[0].reconnects == 0


async def test_tls_and_unix_sockets(redis, tmp_path, monkeypatch):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    redis.restart(
        *("--tls-port", port, "--tls-cert-file", "pem", "--tls-key-file", "pem"),
        *("--tls-auth-clients", "no", "--unixsocket", "s"),
    )
    secure = f"rediss://127.0.0.1:{port}"
    async with open_reader(secure, 1) as doubtful:
        with pytest.raises(venuekit.VenueUnavailable, match="certificate verify failed"):
            await doubtful.instrument(MARKET)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    async with (
        simulate() as sim,
        publishing(sim, secure),
        open_reader(f"unix://{tmp_path}/s") as feed,
    ):
        await until(lambda: feed.venues)
        async with feed.subscribe(MARKET, handler=(follower := Follower(sim))):
            await follower.moving()


async def test_a_missing_extra_is_one_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "coredis", None)
    with pytest.raises(venuekit.UsageError, match=r"^[^\n]*pip install 'venuekit\[redis\]'$"):
        async with venuekit.open_redis_feed(f"redis://127.0.0.1:{free_port()}"):
            pass


async def test_candles_and_liquidations_arrive_as_the_publisher_had_them(redis):
    channels, sent, got = ("candles:1m", "liquidations"), [], []
    async with (
        simulate() as sim,
        open_reader(redis.url) as feed,
        publishing(sim, redis.url, channels=channels) as publisher,
        publisher.feed.subscribe(MARKET, channels=channels, handler=sent.append),
    ):
        await until(lambda: feed.venues)
        async with feed.subscribe(MARKET, channels=channels, handler=got.append):
            await until(lambda: {venuekit.Candle, venuekit.Liquidation} <= set(map(type, got)))
    data = [replace(each, recv_ns=0) for each in got if not isinstance(each, Status)]
    assert set(data) <= {replace(each, recv_ns=0) for each in sent}

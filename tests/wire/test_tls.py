import ssl

import pytest
import trio
import trio.testing

from tests.wire.peers import HOST, client_context, secured
from venuekit.wire.tasks import open_boundary_nursery
from venuekit.wire.tls import TlsStream


async def connect(pair=trio.testing.memory_stream_pair, version=ssl.TLSVersion.TLSv1_3):
    context = client_context()
    context.maximum_version = version
    near, far = pair()
    ours, theirs = TlsStream(near, context, HOST), secured(far)
    async with open_boundary_nursery() as nursery:
        nursery.start_soon(theirs.do_handshake)
        await ours.do_handshake()
    return ours, theirs


def lockstep():
    return connect(trio.testing.lockstep_stream_pair)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_it_keeps_the_contract_of_a_trio_stream(version, autojump_clock):
    await trio.testing.check_two_way_stream(
        lambda: connect(version=version),
        lambda: connect(trio.testing.lockstep_stream_pair, version),
    )


async def test_many_records_come_in_one_receive():
    ours, theirs = await connect()
    records = [b"record %d;" % number for number in range(200)]
    for record in records:
        await theirs.send_all(record)
    assert await ours.receive_some() == b"".join(records)


async def test_records_may_be_cut_anywhere():
    ours, theirs = await connect()
    link = theirs.transport_stream.send_stream
    link.send_all_hook = None
    await theirs.send_all(b"first")
    await theirs.send_all(b"second")

    async def trickle():
        for byte in link.get_data_nowait():
            ours.transport.receive_stream.put_data(bytes([byte]))
            await trio.testing.wait_all_tasks_blocked()

    async with open_boundary_nursery() as nursery:
        nursery.start_soon(trickle)
        assert [await ours.receive_some(), await ours.receive_some()] == [b"first", b"second"]


async def test_data_before_a_corrupt_record_is_delivered_first():
    ours, theirs = await connect()
    await theirs.send_all(b"good")
    await theirs.transport_stream.send_all(b"\x17\x03\x03\x00\x20" + bytes(32))
    await theirs.send_all(b"too late")
    assert await ours.receive_some() == b"good"
    for _ in range(2):
        with pytest.raises(trio.BrokenResourceError) as caught:
            await ours.receive_some()
        assert isinstance(caught.value.__cause__, ssl.SSLError)


async def test_an_end_without_close_notify_is_an_ordinary_end():
    ours, theirs = await connect()
    await theirs.send_all(b"last")
    await theirs.transport_stream.aclose()
    assert [bytes(data) async for data in ours] == [b"last"]


async def test_a_cancelled_receive_loses_nothing():
    ours, theirs = await connect()
    await theirs.send_all(b"abcd")
    assert await ours.receive_some(1) == b"a"
    with trio.CancelScope() as scope:
        scope.cancel()
        await ours.receive_some()
    assert scope.cancelled_caught
    assert await ours.receive_some() == b"bcd"


async def test_nothing_is_sent_after_half_a_record(autojump_clock):
    ours, _ = await lockstep()
    with trio.move_on_after(1):
        await ours.send_all(b"nobody reads this")
    with pytest.raises(trio.BrokenResourceError, match="mid-record"):
        await ours.send_all(b"more")


async def test_closing_does_not_wait_for_a_peer_that_reads_nothing(autojump_clock):
    ours, _ = await lockstep()
    await ours.aclose()
    assert trio.current_time() < 0.5

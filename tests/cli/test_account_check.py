import pytest
import trio

from venuekit.cli.account_check import check_accounts
from venuekit.testing import Response, open_simulator
from venuekit.testing.access import Access
from venuekit.wire.tasks import open_boundary_nursery

VENUES = ["binance", "bybit", "deribit", "okx"]
FORBIDDEN = Response("<html>", status=403)


async def checked(venue, trouble=lambda sim, account: None, *, after_s=0, **settings):
    async def cause():
        await trio.sleep(after_s)
        trouble(sim, account)

    async with open_simulator(venue, in_memory=True) as sim, open_boundary_nursery() as nursery:
        account = sim.add_account(venue, "main")
        nursery.start_soon(cause) if after_s else await cause()
        given = {key: value for key, value in (account.settings | settings).items() if value}
        async with sim.open_inventory(accounts={"main": given}) as inventory:
            return await check_accounts(inventory, 5)


def steps(findings):
    return {(x.login, x.permissions, x.read, x.stream) for x in findings}


@pytest.mark.parametrize("venue", VENUES)
async def test_a_good_account_passes_every_step(venue, autojump_clock):
    findings = await checked(venue)
    assert steps(findings) == {(True, True, True, True)}
    assert [each.problems + each.notes for each in findings] == [[]] * len(findings)


@pytest.mark.parametrize("venue", VENUES)
@pytest.mark.parametrize(
    ("cause", "login", "permissions", "remedy"),
    [
        ("key", False, None, "Check the key and its secret"),
        ("clock", False, None, "Synchronize this machine's clock"),
        ("permission", True, False, "Let it read orders"),
    ],
)
async def test_a_denial_names_its_step_and_remedy(
    venue, cause, login, permissions, remedy, autojump_clock
):
    for each in await checked(venue, lambda sim, account: account.deny(cause)):
        assert (each.login, each.permissions, each.read) == (login, permissions, False)
        assert any(remedy in problem for problem in each.problems)


async def test_an_unset_variable_is_named_at_once(autojump_clock):
    [found] = await checked("okx", key=None, key_env="NO_SUCH_KEY")
    assert (found.login, "NO_SUCH_KEY is not set" in found.problems[0]) == (False, True)
    assert trio.current_time() < 1


async def test_a_stream_that_is_refused_fails_although_polling_works(autojump_clock, monkeypatch):
    monkeypatch.setattr(Access, "screen", lambda _, headers: headers.get("upgrade") and FORBIDDEN)
    [found] = await checked("okx")
    assert (steps([found]), found.reasons[0]) == ({(True, True, True, False)}, "blocked")
    assert "--user-agent" in found.problems[0]


async def test_a_stream_that_drops_fails(autojump_clock):
    [found] = await checked("okx", lambda sim, account: account.disconnect(), after_s=3)
    assert (found.read, found.stream, found.reasons[0]) == (True, False, "closed")


async def test_a_venue_that_is_down_leaves_the_key_untried(autojump_clock):
    [found] = await checked("okx", lambda sim, _: sim.refuse("okx", 503, for_s=600))
    assert (steps([found]), found.reasons) == ({(None, None, False, False)}, ["unreachable"])

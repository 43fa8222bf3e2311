"""`venuekit check`"""

from collections.abc import Iterable
from typing import Any

import attrs
import click
import httpx
import trio

from venuekit.adapter.discovery import Plugins, find_venues
from venuekit.adapter.venue import PRODUCTION, Venue
from venuekit.cli import flags
from venuekit.cli.checkup import Finding, Listener, check_venue
from venuekit.cli.lines import line
from venuekit.cli.output import Output
from venuekit.cli.running import run
from venuekit.feed.config import read_seconds
from venuekit.feed.live import LiveFeed, open_feed
from venuekit.model.errors import AdapterError, excerpt
from venuekit.wire.tasks import open_nursery

WATCH_S = 10


@click.command(short_help="Try venues from this machine. Run it first on a real network.")
@click.argument("targets", nargs=-1, metavar="[VENUE]...")
@flags.connecting
@flags.option(
    "--duration",
    "duration_s",
    read=read_seconds,
    metavar="S",
    help=f"Follow each book for this long once it is synchronized. By default, {WATCH_S} s.",
)
@flags.reporting
@click.pass_obj
def check(
    output: Output,
    /,
    targets: tuple[str, ...],
    duration_s: float | None,
    as_json: bool,
    **given: Any,
) -> int:
    """Try venues from this machine: the first thing to run on a real network.

    It synchronizes a liquid book of each part of a venue, or the market that you name in its
    place, and compares it with the venue's own best prices. The default is every venue.
    """
    options = flags.configure(**given).feed_options
    options |= {"record": None, "rotate_bytes": None, "rotate_s": None}
    adapters, findings = find_venues(), []
    wanted = _group(targets) or {name: [] for name in _reachable(adapters, options)}

    def report(finding: Finding) -> None:
        findings.append(finding)
        if as_json:
            fields = {"type": "check", "ok": not finding.problems} | attrs.asdict(finding)
            output.out.put([line(fields)])
        else:
            output.out.put([_describe(finding).encode(output.out.encoding, "backslashreplace")])

    listeners = []
    for name in wanted:
        try:
            listeners.append(Listener(adapters.get(name)))
        except AdapterError as error:
            report(Finding(venue=name, problems=[str(error)]))

    async def try_venue(feed: LiveFeed, listener: Listener) -> None:
        markets = wanted[listener.venue.name]
        for finding in await check_venue(feed, listener, markets, duration_s or WATCH_S):
            report(finding)

    async def job(stop: trio.CancelScope) -> None:
        async with open_feed(**options, venues=[each.venue for each in listeners]) as feed:
            output.tell(f"Checking {', '.join(wanted)}.")
            with stop:
                async with open_nursery() as nursery:
                    for listener in listeners:
                        nursery.start_soon(try_venue, feed, listener)
        if stop.cancelled_caught:
            raise click.Abort

    run(job, output)
    return int(any(finding.problems for finding in findings))


def _group(targets: Iterable[str]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for target in (word for each in targets for word in each.split(",") if word.strip()):
        venue, _, symbol = target.partition(":")
        wanted.setdefault(venue.strip().lower(), []).extend([target] if symbol else [])
    return wanted


def _reachable(adapters: Plugins[Venue], options: dict[str, Any]) -> list[str]:
    """All but those that stand for a server of the user's own, and have not been given one."""

    def is_local(name: str) -> bool:
        try:
            hosts = adapters.get(name).segments[0].environments[PRODUCTION]
        except AdapterError:
            return False
        return httpx.URL(hosts.stream).host in ("localhost", "127.0.0.1")

    endpoints = options.get("endpoints", {})
    return [name for name in adapters.names() if name in endpoints or not is_local(name)]


def _describe(finding: Finding) -> str:
    facts = []
    if finding.synchronized_s is not None:
        facts.append(f"synchronized in {finding.synchronized_s:.1f} s")
    if finding.compared:
        facts.append(f"{finding.agreed} of {finding.compared} updates agree")
    if finding.round_trip_s is not None:
        facts.append(f"round trip {finding.round_trip_s * 1000:.0f} ms")
    if finding.clock_offset_s is not None:
        facts.append(f"our clock {finding.clock_offset_s * 1000:+z.0f} ms")
    name = excerpt(finding.market or finding.venue)
    lines = [f"{'FAIL' if finding.problems else 'ok':<4}  {name:<24}  {', '.join(facts)}".rstrip()]
    lines += [f"      {excerpt(text, 500)}" for text in (*finding.problems, *finding.notes)]
    return "".join(f"{each}\n" for each in lines)

"""`venuekit check`"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import attrs
import click
import httpx
import trio

from venuekit.adapter.discovery import Plugins, find_venues
from venuekit.adapter.venue import PRODUCTION, Venue
from venuekit.cli import flags
from venuekit.cli.account_check import check_accounts
from venuekit.cli.output import Output
from venuekit.cli.report import Finding, open_report
from venuekit.cli.running import run
from venuekit.cli.venue_check import ChannelFinding, DecoderProbe, MarketFinding, check_venue
from venuekit.feed.config import LoadedConfig
from venuekit.feed.live import LiveFeed, open_feed
from venuekit.feed.tables import read_seconds
from venuekit.inventory import Inventory, open_inventory
from venuekit.model.errors import AdapterError, excerpt

WATCH_S = 10

_VERDICTS = {True: "ok", False: "failed", None: "not tried"}
_NO_COMPILED_PATH = {
    "no_template": "no compiled path: the adapter decodes every update",
    "not_in_use": "no compiled path: the Python ladder is in use",
}


@click.command(short_help="Try venues from this machine. Run it first on a real network.")
@click.argument("targets", nargs=-1, metavar="[VENUE]...")
@flags.connecting
@flags.option(
    "--duration",
    "duration_s",
    read=read_seconds,
    metavar="S",
    help=f"Follow each market and account for this long once it works. By default, {WATCH_S} s.",
)
@click.option(
    "--report",
    "report_file",
    metavar="FILE",
    help="Write a new zip archive to attach to a bug report. It holds no secret or account data.",
)
@flags.with_output
def check(
    output: Output,
    /,
    targets: tuple[str, ...],
    duration_s: float | None,
    report_file: str | None,
    **given: Any,
) -> int:
    """Try venues from this machine: the first thing to run on a real network.

    It subscribes to every channel of one liquid market in each segment of a venue, and compares
    the book with the venue's own best prices. Name a market to try that one instead, or nothing to
    try every venue. Each account in --config is tried too, and is only read.
    """
    config = flags.configure(**given)
    findings: list[Finding] = []

    def take(finding: Finding) -> None:
        findings.append(finding)
        kind = "check" if isinstance(finding, MarketFinding) else "account_check"
        fields = {"type": kind, "ok": not finding.problems} | attrs.asdict(finding)
        output.result(fields, _describe(finding))

    async def job(stop: trio.CancelScope) -> None:
        await _try_all(config, targets, duration_s or WATCH_S, recording, stop, output, take)
        if stop.cancelled_caught:
            raise click.Abort

    options = config.feed_options
    report = nullcontext() if report_file is None else open_report(report_file, options, findings)
    with report as recording:
        run(job, output)
    if report_file is not None:
        output.tell(f"Wrote {report_file}. `venuekit replay` plays the recording in it.")
    return int(any(finding.problems for finding in findings))


async def _try_all(
    config: LoadedConfig,
    targets: Sequence[str],
    watch_s: float,
    recording: Path | None,
    stop: trio.CancelScope,
    output: Output,
    take: Callable[[Finding], None],
) -> None:
    options: dict[str, Any] = {**config.feed_options, "record": recording}
    options |= {"rotate_bytes": None, "rotate_s": None}
    has_accounts = config.file.tables.get("accounts")
    adapters, probes = find_venues(), []
    wanted = _markets_by_venue(targets) or {name: [] for name in _default_venues(adapters, options)}
    for name in wanted:
        try:
            probes.append(DecoderProbe(adapters.get(name)))
        except AdapterError as error:
            take(MarketFinding(venue=name, problems=[str(error)]))

    async def try_venue(feed: LiveFeed, probe: DecoderProbe) -> None:
        markets = wanted[probe.venue.name]
        for finding in await check_venue(feed, probe, markets, watch_s, subscriptions):
            take(finding)

    async def try_accounts(inventory: Inventory) -> None:
        for finding in await check_accounts(inventory, watch_s):
            take(finding)

    # Markets stay subscribed until the feed has closed, so that the recording ends with its books
    # whole. The inventory has a feed of its own, so that no recording shows an account's markets.
    async with trio.open_nursery() as subscriptions:
        async with (
            open_feed(**options, venues=[each.venue for each in probes]) as feed,
            open_inventory(config) if has_accounts else nullcontext() as inventory,
        ):
            output.tell(f"Checking {', '.join(wanted)}{', and the accounts' if inventory else ''}.")
            with stop:
                async with trio.open_nursery() as nursery:
                    for probe in probes:
                        nursery.start_soon(try_venue, feed, probe)
                    if inventory is not None:
                        nursery.start_soon(try_accounts, inventory)
        subscriptions.cancel_scope.cancel()


def _markets_by_venue(targets: Iterable[str]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for target in (word for each in targets for word in each.split(",") if word.strip()):
        venue, _, symbol = target.partition(":")
        wanted.setdefault(venue.strip().lower(), []).extend([target] if symbol else [])
    return wanted


def _default_venues(adapters: Plugins[Venue], options: dict[str, Any]) -> list[str]:
    """List all venues, except those that run on localhost and were given no endpoint."""

    def is_local(name: str) -> bool:
        try:
            hosts = adapters.get(name).segments[0].environments[PRODUCTION]
        except AdapterError:
            return False
        return httpx.URL(hosts.stream).host in ("localhost", "127.0.0.1")

    endpoints = options.get("endpoints", {})
    return [name for name in adapters.names() if name in endpoints or not is_local(name)]


def _describe(finding: Finding) -> str:
    if isinstance(finding, MarketFinding):
        name, facts = finding.market or finding.venue, _market_facts(finding)
        details = [*_describe_paths(finding.channels), *_describe_compiled(finding)]
    else:
        name = " ".join(filter(None, ("account", finding.account, finding.segment)))
        steps = ("login", "permissions", "read", "stream")
        facts, details = [f"{step} {_VERDICTS[getattr(finding, step)]}" for step in steps], []
    verdict = "FAIL" if finding.problems else "ok"
    lines = [f"{verdict:<4}  {excerpt(name):<24}  {', '.join(facts)}".rstrip()]
    lines += [f"      {excerpt(x, 800)}" for x in (*details, *finding.problems, *finding.notes)]
    return "\n".join(lines)


def _describe_paths(channels: Sequence[ChannelFinding]) -> list[str]:
    paths: dict[str, list[str]] = {}
    for each in channels:
        if each.state == "synchronized":
            outcome = f"{each.messages:,}" if each.messages else "quiet"
        else:
            outcome = each.reason or each.state
        paths.setdefault(each.path, []).append(f"{each.channel} {outcome}")
    return [f"messages on {path}: {', '.join(outcomes)}" for path, outcomes in paths.items()]


def _describe_compiled(finding: MarketFinding) -> list[str]:
    if absent := _NO_COMPILED_PATH.get(finding.compiled_path or ""):
        return [absent]
    if not finding.updates:
        return []
    count = f"{finding.compiled:,} of {finding.updates:,} book updates took the compiled path"
    if finding.compiled >= finding.updates / 2:
        return [count]
    return [f"{count}. The venue's format may have changed, which costs only speed"]


def _market_facts(finding: MarketFinding) -> list[str]:
    facts = []
    if finding.synchronized_s is not None:
        facts.append(f"synchronized in {finding.synchronized_s:.1f} s")
    if finding.compared:
        facts.append(f"{finding.agreed} of {finding.compared} updates agree")
    if finding.round_trip_s is not None:
        facts.append(f"round trip {finding.round_trip_s * 1000:.0f} ms")
    if finding.clock_offset_s is not None:
        facts.append(f"our clock {finding.clock_offset_s * 1000:+z.0f} ms")
    if lags_s := [each.lag_s for each in finding.channels if each.lag_s is not None]:
        facts.append(f"lag {max(lags_s) * 1000:z.0f} ms")
    return facts

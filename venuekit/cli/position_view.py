"""An inventory on the terminal: `position` lines for programs, and tables for people."""

from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal

from rich.console import RenderableType
from rich.table import Column, Table
from rich.text import Text

from venuekit.cli.json_lines import line
from venuekit.cli.market_table import age, figure
from venuekit.cli.output import Output
from venuekit.cli.running import take_waiting
from venuekit.inventory import AccountStatus, Exposure, Inventory, Missed, Position
from venuekit.inventory.exposures import tidy
from venuekit.model.errors import excerpt
from venuekit.model.numbers import plain
from venuekit.monitor.timeline import entry_for

_STYLES = {"good": "green", "plain": "", "warn": "yellow", "bad": "bold red"}
_SHOWN_DIGITS = 12


async def write_positions(inventory: Inventory, output: Output) -> None:
    """Write a line for each asset when it is first known, and then on every change."""
    written: dict[str, bytes] = {}
    async with inventory.events() as events:
        async for first in events:
            batch = [first, *take_waiting(events.receive_nowait)]
            exposures = [each for each in batch if isinstance(each, Exposure)]
            if any(isinstance(each, Missed) for each in batch):
                output.tell("Some positions were not read in time. These are the latest.")
                exposures += [each for each in inventory.exposures() if each.certain]
            exposures += _partial_exposures(inventory, written)
            lines = []
            for exposure in exposures:
                if (text := _position_line(exposure)) != written.get(exposure.asset):
                    written[exposure.asset] = text
                    lines.append(text)
            output.out.put(lines)
            await output.out.drain()


def _partial_exposures(inventory: Inventory, written: dict[str, bytes]) -> list[Exposure]:
    """List uncertain totals too, or one account that never works would hide the others."""
    reasons = {each.reason for each in inventory.accounts()} - {None}
    if not reasons or "starting" in reasons:
        return []
    uncertain = (each for each in inventory.exposures() if not each.certain)
    return [each for each in uncertain if each.accounts or each.asset in written]


def _position_line(exposure: Exposure) -> bytes:
    accounts = {name: plain(net) for name, net in sorted(exposure.accounts.items())}
    total = {"asset": exposure.asset, "net": plain(exposure.net), "certain": exposure.certain}
    return line({"type": "position", **total, "accounts": accounts})


async def announce_events(
    inventory: Inventory, output: Output, kinds: Collection[str] | None = None
) -> None:
    """Announce the inventory's events, or only those of the given kinds."""
    async with inventory.events() as events:
        async for event in events:
            if (entry := entry_for(event, inventory)) and (kinds is None or entry.kind in kinds):
                output.announce(f"{entry.subject} {entry.text}", _STYLES[entry.tone])


def summary_lines(inventory: Inventory) -> list[Text]:
    """Summarize each asset in one line."""
    lines = []
    for each in inventory.exposures():
        text = Text(f"{excerpt(each.asset)} position ", no_wrap=True, overflow="ellipsis")
        text.append(_state(each.certain, each.reason))
        if each.certain:
            parts = ", ".join(f"{name} {_amount(net)}" for name, net in each.accounts.items())
            text.append(f"  net {_amount(each.net)} of {_amount(each.max_net)}  {parts}")
        lines.append(text)
    return lines


def tables(inventory: Inventory, width: int, lines_max: int) -> list[RenderableType]:
    """Render the assets, accounts and problems. If space is short, positions are left out."""
    exposures, accounts = inventory.exposures(), inventory.accounts()
    by_asset: dict[str, list[Position]] = {}
    for position in inventory.positions():
        by_asset.setdefault(position.asset, []).append(position)
    halted = inventory.gate.halted
    above = [Text(f"HALTED: {halted}", "bold red"), Text()] if halted else []
    details = [each.detail for each in accounts] + [each.detail for each in exposures]
    troubles = dict.fromkeys(filter(None, details))
    below = [Text(excerpt(each, 500)) for each in troubles][: max(lines_max // 8, 1)]
    accounts = sorted(accounts, key=lambda each: each.certain)[: max(lines_max // 3, 1)]
    rows_max = max(lines_max - len(above) - len(below) - len(accounts) - 4, 1)
    if len(exposures) + sum(map(len, by_asset.values())) > rows_max:
        by_asset = {}
    hidden = max(len(exposures) - rows_max, 0)
    shown = sorted(exposures, key=lambda each: each.certain)[:rows_max] if hidden else exposures
    rows = [row for each in shown for row in _asset_rows(each, by_asset.get(each.asset, []))]
    assets = _table(["asset", "state"], ["net", "gross", "max net", "unrealised"], rows, width)
    if hidden:
        below.insert(0, Text(f"{hidden:,} more assets do not fit"))
    rows = [*map(_account_row, accounts)]
    states = _table(["account", "state"], ["fill latency", "confirmed"], rows, width)
    return [*above, assets, Text(), states, *below]


def _asset_rows(exposure: Exposure, positions: list[Position]) -> Iterator[list[Text]]:
    known = (exposure.net, exposure.gross) if exposure.certain else (None, None)
    yield [
        Text(excerpt(exposure.asset), "bold"),
        _state(exposure.certain, exposure.reason),
        *(Text(_amount(each), "bold") for each in (*known, exposure.max_net)),
        Text(),
    ]
    for each in positions:
        quantity, unrealised = (each.quantity, each.unrealised) if each.certain else (None, None)
        yield [
            Text("  " + excerpt(f"{each.account} {each.market}")),
            Text("" if each.netted else "not netted") if each.certain else _state(False, None),
            *map(Text, (_amount(quantity), "", "", _amount(unrealised))),
        ]


def _account_row(status: AccountStatus) -> list[Text]:
    name = " ".join(filter(None, [status.account, status.venue, status.segment]))
    latency = "-" if status.fill_latency_s is None else f"{status.fill_latency_s * 1000:,.0f}ms"
    state = _state(status.certain, status.reason)
    return [Text(excerpt(name)), state, Text(latency), Text(age(status.confirmed_age_s))]


def _table(
    words: Sequence[str], figures: Sequence[str], rows: list[list[Text]], width: int
) -> Table:
    """Drop whole columns from the right until the table fits, so that no number is cut."""
    names = [*words, *figures]
    widths = [
        max([len(name), *(row[at].cell_len for row in rows)]) for at, name in enumerate(names)
    ]
    while len(widths) > len(words) + 1 and sum(widths) + 2 * len(widths) - 2 > width:
        widths.pop()
    columns = [Column(name, overflow="fold") for name in words]
    columns += [Column(name, justify="right", no_wrap=True) for name in figures]
    table = Table(*columns[: len(widths)], box=None, padding=(0, 2, 0, 0), pad_edge=False)
    for row in rows:
        table.add_row(*row[: len(widths)])
    return table


def _state(certain: bool, reason: str | None) -> Text:
    if certain:
        return Text("certain", "green")
    return Text(f"uncertain ({reason})" if reason else "uncertain", "yellow")


def _amount(value: Decimal | None) -> str:
    """Format an amount, with ~ if it is rounded. An inverse contract can give 34 digits."""
    if value is None or not value.is_finite():
        return "-"
    rounded = tidy(Decimal(f"{value:.{_SHOWN_DIGITS}g}"))
    return figure(value) if rounded == value else f"~{figure(rounded)}"

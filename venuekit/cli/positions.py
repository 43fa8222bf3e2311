"""`venuekit positions`"""

from collections import deque
from contextlib import ExitStack
from typing import Any

import click
import trio
from rich.console import Group
from rich.text import Text

from venuekit.cli import dashboard, flags, holdings
from venuekit.cli.board import SUMMARY_LINES_MAX, stamped
from venuekit.cli.display import FRAME_S
from venuekit.cli.output import Output
from venuekit.cli.running import run
from venuekit.gateway.listeners import ListenAddress
from venuekit.inventory import Inventory, open_inventory
from venuekit.inventory.trust import HOPELESS
from venuekit.model.errors import UsageError
from venuekit.wire.tasks import open_boundary_nursery

_NEWS_LINES = 5


@click.command()
@flags.duration
@flags.connecting
@dashboard.flag
@flags.reporting
@click.pass_obj
def positions(
    output: Output,
    /,
    as_json: bool,
    dashboard_at: ListenAddress | None,
    duration_s: float | None,
    **given: Any,
) -> None:
    """Show what the accounts in --config hold, netted by asset.

    The file names each account's venue, and the environment variables that hold its key.
    Read-only keys are enough.
    """
    if given["config_file"] is None:
        raise click.UsageError(
            "Give --config FILE, with an [accounts.NAME] table for each account."
        )
    config = flags.configure(**given)

    async def job(stop: trio.CancelScope) -> None:
        async with (
            open_inventory(config) as inventory,
            dashboard.serving(dashboard_at, output, inventory=inventory),
        ):
            with stop:
                async with open_boundary_nursery() as nursery:
                    nursery.start_soon(_check_keys, inventory)
                    if as_json:
                        await holdings.write_positions(inventory, output)
                    else:
                        await _show(inventory, output)
            if not as_json:
                tables = holdings.tables(inventory, output.console.width, SUMMARY_LINES_MAX)
                output.console.print(Group(*tables))

    run(job, output, duration_s)


async def _check_keys(inventory: Inventory) -> None:
    """Stop if no key works at the start. One that fails later is offered again and again."""
    while not any(each.certain for each in inventory.accounts()):
        accounts = inventory.accounts()
        if all(each.reason in HOPELESS for each in accounts):
            causes = [*dict.fromkeys(each.detail or "" for each in accounts)]
            raise UsageError(f"No account can be read. {'. '.join(causes[:3])}.")
        await trio.sleep(FRAME_S)


async def _show(inventory: Inventory, output: Output) -> None:
    news: deque[Text] = deque(maxlen=_NEWS_LINES)

    def announce(text: str, style: str) -> None:
        if output.interactive:
            news.append(Text(stamped(text), style, no_wrap=True, overflow="ellipsis"))
        else:
            output.out.write(stamped(text) + "\n")

    with ExitStack() as stack:
        live = stack.enter_context(output.live()) if output.interactive else None
        async with open_boundary_nursery() as nursery:
            nursery.start_soon(holdings.narrate, inventory, announce)
            while True:
                if live is not None:
                    width, height = live.console.size
                    tables = holdings.tables(inventory, width, height - len(news) - 2)
                    live.update(Group(*tables, Text(), *news))
                    await trio.to_thread.run_sync(live.refresh)
                await output.out.drain()
                await trio.sleep(FRAME_S)

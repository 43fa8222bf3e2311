"""`venuekit positions`"""

from functools import partial
from typing import Any

import click
import trio
from rich.console import Group
from rich.text import Text

from venuekit.cli import dashboard, flags, position_view
from venuekit.cli.market_view import SUMMARY_LINES_MAX
from venuekit.cli.output import FRAME_S, Output
from venuekit.cli.running import run
from venuekit.gateway.listeners import ListenAddress
from venuekit.inventory import Inventory, open_inventory
from venuekit.inventory.trust import HOPELESS
from venuekit.model.errors import UsageError

_ANNOUNCEMENT_LINES = 5


@click.command()
@flags.duration
@flags.connecting
@dashboard.flag
@flags.with_output
def positions(
    output: Output, /, dashboard_at: ListenAddress | None, duration_s: float | None, **given: Any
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
    dashboard_at = dashboard_at or dashboard.configured(config)

    async def job(stop: trio.CancelScope) -> None:
        async with (
            open_inventory(config) as inventory,
            dashboard.serving(dashboard_at, output, inventory=inventory),
        ):
            with stop:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(_check_keys, inventory)
                    if output.as_json:
                        await position_view.write_positions(inventory, output)
                    else:
                        nursery.start_soon(position_view.announce_events, inventory, output)
                        await output.keep_drawing(partial(_frame, inventory, output))
            if not output.as_json:
                tables = position_view.tables(inventory, output.console.width, SUMMARY_LINES_MAX)
                output.console.print(Group(*tables))

    run(job, output, duration_s)


async def _check_keys(inventory: Inventory) -> None:
    """Stop the command if no key works at the start. A key that fails later is retried."""
    while not any(each.certain for each in inventory.accounts()):
        accounts = inventory.accounts()
        if all(each.reason in HOPELESS for each in accounts):
            causes = [*dict.fromkeys(each.detail or "" for each in accounts)]
            raise UsageError(f"No account can be read. {'. '.join(causes[:3])}.")
        await trio.sleep(FRAME_S)


def _frame(inventory: Inventory, output: Output) -> Group:
    (width, height), latest = output.console.size, [*output.announcements][-_ANNOUNCEMENT_LINES:]
    return Group(*position_view.tables(inventory, width, height - len(latest) - 2), Text(), *latest)

"""`venuekit simulate`"""

import shlex
from collections.abc import Iterator

import click
import trio

from venuekit.cli import flags
from venuekit.cli.faults import InjectedFault, demo_markets, inject
from venuekit.cli.json_lines import line
from venuekit.cli.output import Output, stamped
from venuekit.cli.running import run
from venuekit.feed.tables import read_seconds
from venuekit.testing import Simulator, open_simulator


@click.command()
@click.option(
    "--host", default="127.0.0.1", metavar="HOST", help="Where to listen. By default, 127.0.0.1."
)
@click.option(
    "--port",
    type=int,
    default=0,
    metavar="PORT",
    help="The first venue's port, with the others after it. By default, free ones.",
)
@flags.option(
    "--fault-every",
    "fault_every_s",
    read=read_seconds,
    metavar="S",
    help="Cause a fault this often. By default there are none.",
)
@flags.duration
@flags.seed
@flags.with_output
def simulate(
    output: Output,
    /,
    host: str,
    port: int,
    fault_every_s: float | None,
    duration_s: float | None,
    seed: int,
) -> None:
    """Serve the simulated venues to any client.

    Each venue has one port, for REST and WebSocket alike, with the real venue's paths.
    """

    def report(fault: InjectedFault) -> None:
        if output.as_json:
            fields = line({"type": "fault", "kind": fault.kind.name, "target": fault.target})
            output.out.write(fields.decode())
        else:
            output.out.write(stamped(str(fault)) + "\n")

    async def job(stop: trio.CancelScope) -> None:
        async with open_simulator(host=host.strip(), port=port, seed=seed) as simulator:
            served = {"endpoints": simulator.endpoints, "markets": simulator.markets}
            output.result({"type": "simulator", **served}, "\n".join(_introduce(simulator)))
            with stop:
                if fault_every_s is not None:
                    await inject(simulator, fault_every_s, seed, report)
                await trio.sleep_forever()
            for violation in simulator.violations:
                output.tell(f"A client broke a rule: {violation}")

    run(job, output, duration_s)


def _introduce(simulator: Simulator) -> Iterator[str]:
    width = max(map(len, simulator.endpoints), default=0)
    command = ["venuekit", "watch", *demo_markets(simulator)]
    for venue, url in simulator.endpoints.items():
        yield f"{venue:{width}}  {url}"
        command += ["--endpoint", f"{venue}={url}"]
    yield f"\nIn another terminal:\n\n{shlex.join(command)}\n"

"""The `venuekit` command: its subcommands, and how their errors are reported."""

import os
import traceback
from collections.abc import Sequence
from decimal import localcontext

import click

from venuekit import _startup
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.cli import (
    check,
    demo,
    export,
    gateway,
    instruments,
    positions,
    publish,
    record,
    replay,
    simulate,
    watch,
)
from venuekit.cli.output import Output, open_output
from venuekit.cli.writer import ReaderGone
from venuekit.model.errors import UsageError, VenuekitError, excerpt
from venuekit.model.numbers import QUOTIENT
from venuekit.wire.tasks import real_errors

TRACEBACK_VARIABLE = "VENUEKIT_TRACEBACK"


@click.group(
    commands=[
        demo.demo,
        check.check,
        watch.watch,
        record.record,
        replay.replay,
        export.export,
        instruments.instruments,
        positions.positions,
        gateway.gateway,
        simulate.simulate,
        publish.publish,
    ],
    context_settings={
        "help_option_names": ["-h", "--help"],
        "token_normalize_func": lambda word: word.lower().replace("_", "-"),
    },
)
@click.version_option(package_name="venuekit", message=f"%(prog)s %(version)s ({IMPLEMENTATION})")
def _commands() -> None:
    """Order books from crypto venues that are right, or say that they are not.

    Start with `venuekit demo`, which needs no network.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 on success, 2 for a usage error, and 1 for any other failure."""
    with localcontext(QUOTIENT), open_output() as output:
        try:
            _startup.finish()
            return _commands.main(arguments, "venuekit", standalone_mode=False, obj=output) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            output.err.write(error.format_message() + "\n")
            return 2
        except (Exception, BaseExceptionGroup, KeyboardInterrupt) as error:
            return _report(error, output)


def _report(error: BaseException, output: Output) -> int:
    errors = [each for each in real_errors(error) if not isinstance(each, ReaderGone)]
    if errors and os.environ.get(TRACEBACK_VARIABLE, "") not in ("", "0"):
        text = "".join(traceback.format_exception(error))
        if output.logs_json:
            for each_line in text.splitlines():
                output.tell(each_line, "ERROR")
        else:
            output.err.write(text)
    status = 0
    for each in errors:
        output.tell(f"venuekit: {_describe(each)}", "ERROR")
        status = 2 if status != 1 and isinstance(each, UsageError | click.UsageError) else 1
    return status


def _describe(error: BaseException) -> str:
    match error:
        case click.UsageError(ctx=click.Context() as context):
            return f"{error.format_message()} See `{context.command_path} --help`."
        case VenuekitError() | click.ClickException():
            return str(error)
        case click.Abort() | KeyboardInterrupt():
            return "Interrupted."
    return (
        f"Unexpected {type(error).__name__}: {excerpt(error)}. "
        f"Please report it, with what {TRACEBACK_VARIABLE}=1 shows."
    )

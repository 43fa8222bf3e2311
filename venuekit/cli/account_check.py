"""The account part of `venuekit check`: follow each account briefly and judge the result."""

from collections.abc import Sequence

import attrs
import trio

from venuekit.cli.remedies import with_remedy
from venuekit.inventory import AccountStatus, Inventory
from venuekit.inventory.trust import HOPELESS

START_S_MAX = 30
# How long a segment gets to recover after its first failure. REST is still tried meanwhile.
RECOVERY_S_MAX = 10
DENIED_S_MAX = 4
_POLL_S = 0.1
_LOGIN_FAILURES = ("unset", "key", "clock")
# For these reasons, the status detail already includes a remedy.
_EXPLAINED = (*_LOGIN_FAILURES, "permission")


@attrs.frozen(kw_only=True)
class AccountFinding:
    """The result for one segment of one account. A step is None if it was not reached.

    `reasons` are the codes of what went wrong. Unlike `problems`, they hold no account data.
    """

    account: str
    venue: str
    segment: str | None
    login: bool | None
    permissions: bool | None
    read: bool
    stream: bool
    clock_offset_s: float | None
    reasons: list[str]
    problems: list[str]
    notes: list[str]


class _SegmentCheck:
    """The check of one account segment, which tracks the statuses that it goes through."""

    def __init__(self, began_s: float, watch_s: float) -> None:
        self._watch_s = watch_s
        self._troubles: dict[str, str] = {}
        self._worked_s: float | None = None
        self._give_up_s = began_s + START_S_MAX
        self._has_streamed = self._has_dropped = False

    def note(self, status: AccountStatus, now_s: float) -> None:
        self._has_dropped |= self._has_streamed and not status.streaming
        self._has_streamed |= status.streaming
        if status.certain and status.streaming and self._worked_s is None:
            self._worked_s = now_s
        if status.reason and status.reason != "starting":
            self._troubles.setdefault(status.reason, _without_name(status))
            wait_s = DENIED_S_MAX if status.reason in HOPELESS else RECOVERY_S_MAX
            self._give_up_s = min(self._give_up_s, now_s + wait_s * (status.reason != "unset"))

    def is_over(self, now_s: float) -> bool:
        end_s = self._give_up_s if self._worked_s is None else self._worked_s + self._watch_s
        return now_s >= end_s

    def judge(self, last: AccountStatus) -> AccountFinding:
        read, stream = last.confirmed_age_s is not None, last.streaming and not self._has_dropped
        passed = read and stream and last.certain
        described = []
        for reason, detail in self._troubles.items():
            text = f"{reason}: {detail}"
            described.append(text if reason in _EXPLAINED else with_remedy(text, reason))
        reasons = [] if passed else [*self._troubles]
        problems = [] if passed else described
        if not (passed or problems):
            what = "its stream did not stay open" if read else "it could not be read in time"
            problems = [with_remedy(what, "unreachable")]
        notes = [f"it recovered from {each}" for each in described] if passed else []
        if read and not last.streaming:
            notes.append("without its stream, the account is followed only by polling REST")
        return AccountFinding(
            account=last.account,
            venue=last.venue,
            segment=last.segment,
            login=_verdict(reasons, _LOGIN_FAILURES, read or stream or "permission" in reasons),
            permissions=_verdict(reasons, ("permission",), read),
            read=read,
            stream=stream,
            clock_offset_s=last.clock_offset_s,
            reasons=reasons,
            problems=problems,
            notes=notes,
        )


async def check_accounts(inventory: Inventory, watch_s: float) -> list[AccountFinding]:
    """Follow each segment until it has worked for `watch_s`, or has had its time to start."""
    began_s = trio.current_time()
    checks = {(x.account, x.segment): _SegmentCheck(began_s, watch_s) for x in inventory.accounts()}

    async def follow() -> None:
        async with inventory.events() as events:
            async for event in events:
                if isinstance(event, AccountStatus):
                    checks[event.account, event.segment].note(event, trio.current_time())

    async with trio.open_nursery() as nursery:
        nursery.start_soon(follow)
        while not all(each.is_over(trio.current_time()) for each in checks.values()):  # noqa: ASYNC110
            await trio.sleep(_POLL_S)
        nursery.cancel_scope.cancel()
    findings = []
    for status in inventory.accounts():
        check = checks[status.account, status.segment]
        check.note(status, trio.current_time())
        findings.append(check.judge(status))
    return findings


def _verdict(reasons: Sequence[str], failures: Sequence[str], proven: bool) -> bool | None:
    return False if any(reason in failures for reason in reasons) else proven or None


def _without_name(status: AccountStatus) -> str:
    """Return the detail without the account's name at its start."""
    segment = f" ({status.segment})" if status.segment else ""
    return (status.detail or "").removeprefix(f"account {status.account!r}{segment}: ")

"""Who may see which accounts. Only a token's digest is kept, so nothing here can show one."""

import hashlib
import hmac
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

import attrs
import trio

from venuekit.gateway.limits import Refusal, TokenBucket
from venuekit.model.errors import UsageError

TOKEN_LENGTH_MIN, TOKEN_LENGTH_MAX = 16, 1024
WRONG_TOKENS_MAX = 5
NO_TOKENS = "Private channels are off, since this gateway has no token configured."

_FAILURES_PER_S, _FAILURES_BURST = 2, 20
# Hosts share a fixed number of lanes, so that a guesser with many addresses fills no memory.
_LANES = 256


@attrs.define
class _Lane:
    failures: TokenBucket = attrs.Factory(lambda: TokenBucket(_FAILURES_PER_S, _FAILURES_BURST))
    turn: trio.Lock = attrs.Factory(trio.Lock)


class Authenticator:
    """False if there is none. `accounts` are those of the inventory. Raises UsageError."""

    def __init__(self, given: Mapping[str, Iterable[str]], accounts: Collection[str]) -> None:
        if not isinstance(given, Mapping):
            raise UsageError("`tokens` is a dict from each token to a list of its accounts.")
        self._grants: dict[bytes, frozenset[str]] = {}
        self._lanes: defaultdict[int, _Lane] = defaultdict(_Lane)
        for place, (token, names) in enumerate(given.items(), 1):
            try:
                digest = _digest(check_token(token))
                if digest in self._grants:
                    raise UsageError("It is the same as an earlier one. Give each its own.")
                self._grants[digest] = check_accounts(names, accounts)
            except UsageError as error:
                raise UsageError(f"Token {place} of `tokens`: {error}") from None

    def __bool__(self) -> bool:
        return bool(self._grants)

    async def accounts_of(self, token: str, host: str, deadline_s: float) -> frozenset[str]:
        """Empty for a wrong token. Raises Refusal if the host's turn does not come in time.

        A right token waits its turn too. If it did not, silence would tell a guesser enough.
        """
        lane = self._lanes[hash(host) % _LANES]
        with trio.move_on_at(deadline_s):
            async with lane.turn:
                await trio.sleep(lane.failures.delay_s())
                digest, found = _digest(token.strip()), frozenset[str]()
                for known, accounts in self._grants.items():  # To the end, whichever matches.
                    if hmac.compare_digest(known, digest):
                        found = accounts
                if not found:
                    lane.failures.take()
                return found
        raise Refusal("RATE_LIMITED", "Too many wrong tokens from this address. Try again later.")


def check_token(token: object) -> str:
    text = token.strip() if isinstance(token, str) else ""
    if not (
        TOKEN_LENGTH_MIN <= len(text) <= TOKEN_LENGTH_MAX and text.isascii() and text.isprintable()
    ):
        raise UsageError(
            f"A token is {TOKEN_LENGTH_MIN} to {TOKEN_LENGTH_MAX:,} plain ASCII characters. "
            "Make one with `openssl rand -hex 32`."
        )
    return text


def check_accounts(names: object, accounts: Collection[str]) -> frozenset[str]:
    # A wrong name is not shown: with key and value the wrong way round, it would be the token.
    listed = names.split(",") if isinstance(names, str) else names
    words = [*listed] if isinstance(listed, Iterable) else []
    if not words or not all(isinstance(each, str) and each.strip() in accounts for each in words):
        raise UsageError(f"Give it one or more of the accounts: {', '.join(accounts)}.")
    return frozenset(each.strip() for each in words)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()

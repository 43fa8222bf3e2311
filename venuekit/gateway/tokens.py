"""Checks clients' tokens. Only digests are kept, so a token cannot leak from here."""

import hashlib
import hmac
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

import attrs
import trio

from venuekit.feed.tables import within
from venuekit.gateway.limits import Refusal, TokenBucket
from venuekit.model.errors import UsageError

TOKEN_LENGTH_MIN, TOKEN_LENGTH_MAX = 16, 1024
WRONG_TOKENS_MAX = 5
NO_TOKENS = "Private channels are off, since this gateway has no token configured."

_FAILURES_PER_S, _FAILURES_BURST = 2, 20
# Hosts share a fixed number of throttles, so that guesses from many addresses cannot fill memory.
_THROTTLES = 256


@attrs.define
class _Throttle:
    failures: TokenBucket = attrs.Factory(lambda: TokenBucket(_FAILURES_PER_S, _FAILURES_BURST))
    lock: trio.Lock = attrs.Factory(trio.Lock)


class Authenticator:
    """Maps each token to some of the inventory's `accounts`. It is false if it has no tokens."""

    def __init__(self, given: Mapping[str, Iterable[str]], accounts: Collection[str]) -> None:
        if not isinstance(given, Mapping):
            raise UsageError("`tokens` is a dict from each token to a list of its accounts.")
        self._grants: dict[bytes, frozenset[str]] = {}
        self._throttles: defaultdict[int, _Throttle] = defaultdict(_Throttle)
        for place, (token, names) in enumerate(given.items(), 1):
            with within(f"Token {place} of `tokens`"):
                digest = _digest(check_token(token))
                if digest in self._grants:
                    raise UsageError("It is the same as an earlier one. Give each its own.")
                self._grants[digest] = check_accounts(names, accounts)

    def __bool__(self) -> bool:
        return bool(self._grants)

    async def accounts_of(self, token: str, host: str, deadline_s: float) -> frozenset[str]:
        """Return a token's accounts, if any. Raises Refusal if throttled past the deadline.

        A correct token is throttled too. Otherwise a guesser could take any delay as a "no".
        """
        throttle = self._throttles[hash(host) % _THROTTLES]
        with trio.move_on_at(deadline_s):
            async with throttle.lock:
                await trio.sleep(throttle.failures.delay_s())
                digest, found = _digest(token.strip()), frozenset[str]()
                for known, accounts in self._grants.items():  # No early exit, for constant time.
                    if hmac.compare_digest(known, digest):
                        found = accounts
                if not found:
                    throttle.failures.take()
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
    # The error shows no wrong name: if key and value were swapped, that would be the token.
    listed = names.split(",") if isinstance(names, str) else names
    words = [*listed] if isinstance(listed, Iterable) else []
    if not words or not all(isinstance(each, str) and each.strip() in accounts for each in words):
        raise UsageError(f"Give it one or more of the accounts: {', '.join(accounts)}.")
    return frozenset(each.strip() for each in words)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()

"""The JSON that both protocols share, and checks that say what is wrong with a request."""

import time
from collections.abc import Iterable
from typing import Any, Literal, TypeAlias, TypeVar

import msgspec

from venuekit.feed.options import choose
from venuekit.gateway.limits import Refusal
from venuekit.model.errors import UsageError, excerpt

Request: TypeAlias = dict[str, Any]
Data: TypeAlias = dict[str, object]
MessageKind: TypeAlias = Literal["snapshot", "update", "status"]

encode = msgspec.json.Encoder().encode

_T = TypeVar("_T")
_NAMES = {
    dict: "an object",
    list: "a list",
    str: "a string",
    int: "a number",
    float: "a number",
    bool: "true or false",
}


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def milliseconds(time_ns: int | None) -> int | None:
    return None if time_ns is None else time_ns // 1_000_000


def parse(text: bytes) -> Request:
    try:
        request = msgspec.json.decode(text.removeprefix(b"\xef\xbb\xbf"))
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise Refusal("INVALID_JSON", f"The request is not JSON: {excerpt(error)}.") from None
    return expect("A request", request, dict)


def id_of(request: Request) -> object:
    """Return the request's `id`, or None if a reply cannot echo it."""
    return None if isinstance(request.get("id"), dict | list) else request.get("id")


def expect(what: str, value: object, kind: type[_T], code: str = "INVALID_REQUEST") -> _T:
    """Check a value's type. The error never shows the value, which may be a token."""
    if isinstance(value, kind):
        return value
    found = "it is missing or null" if value is None else f"it is {_NAMES[type(value)]}"
    raise Refusal(code, f"{what} must be {_NAMES[kind]}, and {found}.")


def pick(what: str, value: object, choices: Iterable[str], code: str) -> str:
    """Match a value to one of the choices, in any letter case."""
    word = excerpt(expect(f"`{what}`", value, str, code), 60)
    try:
        return choose(what, word, choices)
    except UsageError as error:
        raise Refusal(code, str(error)) from None

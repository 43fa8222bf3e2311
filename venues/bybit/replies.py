"""The envelopes of Bybit's REST replies."""

from typing import Generic, Literal

from msgspec import Struct, field

from .._adapters import T


class RestOutcome(Struct, rename="camel"):
    ret_code: int
    ret_msg: str = ""


class RestPage(Struct, Generic[T], rename="camel"):
    rows: list[T] = field(name="list")
    next_page_cursor: str | None = None


class PagedReply(Struct, Generic[T], rename="camel"):
    ret_code: Literal[0]
    result: RestPage[T]

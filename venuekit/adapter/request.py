"""A REST request, as an adapter describes it."""

from collections.abc import Callable, Mapping
from typing import Literal

import attrs

from venuekit.model.errors import AdapterError


@attrs.frozen
class Request:
    """A REST request. `params` are given unescaped; `weight` counts against the REST limit.

    With `text` it is for a venue with no REST API, whose `Hosts.rest` is a stream's address. The
    text alone is sent, on a connection of its own, and the reply is the first message, or the
    first of which `is_reply` is true. A `body` is JSON text, and goes with a POST or a PUT.

    A further page of an instrument list can be `optional`. If that page fails, the list is still
    used, with the page's previous contents.
    """

    path: str
    params: Mapping[str, str | int] = attrs.field(factory=dict, hash=False)
    weight: int = attrs.field(default=1, kw_only=True)
    method: Literal["GET", "POST", "PUT", "DELETE"] = attrs.field(default="GET", kw_only=True)
    text: str | None = attrs.field(default=None, kw_only=True)
    optional: bool = attrs.field(default=False, kw_only=True)
    body: str | None = attrs.field(default=None, kw_only=True)
    is_reply: Callable[[bytes], bool] | None = attrs.field(default=None, kw_only=True, eq=False)

    def __attrs_post_init__(self) -> None:
        if self.body is not None and self.method not in ("POST", "PUT"):
            raise AdapterError(f'A request with a `body` needs method="POST", not {self.method}.')
        if self.is_reply is not None and self.text is None:
            raise AdapterError("`is_reply` is only for a request with `text`.")

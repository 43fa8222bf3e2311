"""Which coin a venue's asset code stands for, and how many of it."""

import re
from collections.abc import Mapping
from decimal import Decimal

from venuekit.model.errors import UsageError, excerpt
from venuekit.model.names import OLD_CODES

_BUNDLE = re.compile(
    r"(?P<count>10{3,9}|1M)(?P<coin>[^\W\d]\w*)|(?P<coin2>[^\W\d]+)(?P<count2>10{3,9})"
)
_ALIAS = re.compile(r"(?:(?P<count>[1-9]\d{0,17})\s+)?(?P<coin>\S+)")


class Assets:
    """A resolver from a venue's asset code to a coin and a multiplier.

    `1000PEPE`, `SHIB1000` and `1MBABYDOGE` are bundles of a coin, and `XBT` is `BTC`. `aliases`
    override that, for a code on every venue or as `venue:CODE` on one. An alias's value is a
    code, or a count and a code: `{"okx:GAS": "NEOGAS", "KPEPE": "1000 PEPE", "USDC": "USD"}`.
    """

    def __init__(self, aliases: Mapping[str, str] | None = None) -> None:
        self._aliases: dict[str, tuple[str, Decimal]] = {}
        for key, value in (aliases or {}).items():
            if not (alias := _ALIAS.fullmatch(str(value).strip().upper())):
                raise UsageError(
                    f"The alias of {excerpt(key, 40)!r} is {excerpt(value, 40)!r}. "
                    "Write a code such as 'BTC', or a count and a code such as '1000 PEPE'."
                )
            code = "".join(str(key).split()).upper()
            self._aliases[code] = alias["coin"], Decimal(alias["count"] or 1)

    def resolve(self, venue: str, code: str) -> tuple[str, Decimal]:
        """Return the coin, and how many coins one unit of `code` stands for."""
        code = code.upper()
        if found := self._aliases.get(f"{venue.upper()}:{code}") or self._aliases.get(code):
            return found
        if bundle := _BUNDLE.fullmatch(code):
            count = (bundle["count"] or bundle["count2"]).replace("M", "000000")
            coin, more = self.resolve(venue, bundle["coin"] or bundle["coin2"])
            return coin, Decimal(int(count) * int(more))
        return self.resolve(venue, OLD_CODES[code]) if code in OLD_CODES else (code, Decimal(1))

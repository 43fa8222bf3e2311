"""Reading an account's recent fills, even if the venue refuses those of a market that has gone."""

import logging
from collections.abc import Container, Sequence

import attrs

from venuekit.adapter.account_data import AccountData
from venuekit.adapter.accounts import History, Query
from venuekit.inventory.client import AccountClient, Denied
from venuekit.model.errors import VenueUnavailable
from venuekit.model.instruments import Instrument
from venuekit.model.log import log

# A market is left out only after this many refusals in a row, since a skipped fill is never sent.
REFUSALS_MAX = 3


class FillHistory:
    """Asks for one segment's fills. It leaves out a flat market whose history stays refused."""

    def __init__(self, client: AccountClient) -> None:
        self._client = client
        self._refusals: dict[str, int] = {}

    async def read(self, history: History, held: Container[str]) -> list[AccountData]:
        """`held` are the markets with a position or an open order. Raises VenueUnavailable."""
        flat = [each for each in history.instruments if each.market not in held]
        needed = [each for each in history.instruments if each.market in held]
        self._refusals = {x.market: n for x in flat if (n := self._refusals.get(x.market))}
        if not self._refusals:
            try:
                return await self._client.ask(self._queries(history, history.instruments))
            except VenueUnavailable as error:
                if not (flat and _is_refusal(error)):
                    raise
        asked = self._queries(history, needed)
        rows, failure = await self._client.ask(asked), None
        requests = [query.request for query in asked]
        for instrument in flat:
            market, wider = instrument.market, self._queries(history, [*needed, instrument])
            try:
                rows += await self._client.ask(x for x in wider if x.request not in requests)
                self._refusals.pop(market, None)
            except VenueUnavailable as error:
                if not _is_refusal(error):
                    raise
                count = self._refusals[market] = self._refusals.get(market, 0) + 1
                failure = error if count < REFUSALS_MAX else failure
                if count == REFUSALS_MAX:
                    log(
                        logging.WARNING,
                        "%s: the fills of %s cannot be listed (%s). It is flat, so it is left "
                        "out, and a fill in it that the stream missed will give no event",
                        *(self._client.name, market, self._client.scrub(error.detail)),
                    )
        if failure is not None:
            raise failure
        return rows

    def _queries(self, history: History, instruments: Sequence[Instrument]) -> list[Query]:
        with self._client.blaming("ask for fills"):
            return list(
                self._client.segment.fills(attrs.evolve(history, instruments=tuple(instruments)))
            )


def _is_refusal(error: VenueUnavailable) -> bool:
    # A venue that gives its errors with HTTP 200 has them raised by the adapter's decoder.
    return error.reason in ("refused", "unreadable") and not isinstance(error, Denied)

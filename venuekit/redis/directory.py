"""Which markets are published, as the publishers' listings say."""

import logging

import trio

from venuekit.model.catalog import Catalog
from venuekit.model.log import log
from venuekit.redis.address import Address
from venuekit.redis.envelope import PublishedMarket, read_listing
from venuekit.redis.link import RedisLink

# A market is known for this long after its publisher has gone, so that a client which comes
# during an outage is told to wait, and not that there is no such market.
REMEMBERED_S = 3600


class Directory:
    """The markets that are `published` now. `known` and `catalog` add recent ones too."""

    def __init__(self, address: Address) -> None:
        self._key = address.name("listings")
        self._listings: dict[bytes, list[PublishedMarket]] = {}
        self._gone_s: dict[str, float] = {}
        self.published: dict[str, PublishedMarket] = {}
        self.known: dict[str, PublishedMarket] = {}
        self.catalog = Catalog()

    async def read(self, link: RedisLink) -> bool:
        """Read the listings from Redis. Returns True if anything has changed."""
        keys = sorted(await link.call(b"SMEMBERS", self._key))
        for key in keys:
            link.send(b"EXISTS" if key in self._listings else b"GET", key)
        replies = zip(keys, await link.replies(), strict=True)
        # Listings that we already had go first, so that a newer listing of a market wins.
        found = {key: reply for key, reply in replies if reply}
        listings = {key: markets for key, markets in self._listings.items() if key in found}
        listings |= {key: _read(key, found[key]) for key in found if key not in listings}
        if listings.keys() == self._listings.keys():
            return False
        self._update(listings)
        return True

    def clear(self) -> None:
        self._update({})

    def _update(self, listings: dict[bytes, list[PublishedMarket]]) -> None:
        now_s, self._listings = trio.current_time(), listings
        self.published = {each.instrument.market: each for one in listings.values() for each in one}
        gone = {m: self._gone_s.get(m, now_s) for m in self.known if m not in self.published}
        self._gone_s = {m: at_s for m, at_s in gone.items() if now_s - at_s < REMEMBERED_S}
        self.known = {market: self.known[market] for market in self._gone_s} | self.published
        self.catalog = Catalog(each.instrument for each in self.known.values())


def _read(key: bytes, data: bytes) -> list[PublishedMarket]:
    try:
        return read_listing(data)
    except ValueError as error:
        log(logging.WARNING, "The listing %r in Redis cannot be read: %s", key[:200], error)
        return []

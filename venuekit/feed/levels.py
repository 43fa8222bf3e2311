"""How deep a feed's books are, when a venue may have fewer levels than the feed would like."""

from collections.abc import Mapping

import attrs

from venuekit.adapter.venue import Books, Interest
from venuekit.feed.options import check_count
from venuekit.model.errors import UsageError
from venuekit.model.instruments import Instrument

BOOK_LEVELS = 50


@attrs.frozen
class BookLevels:
    """Keep `wanted` levels where the venue has them. The user has asked outright for `needed`."""

    wanted: int = BOOK_LEVELS
    needed: int = 0

    @classmethod
    def of(cls, book_levels: "int | BookLevels | None") -> "BookLevels":
        """Read the `book_levels` of `open_feed`. Raises UsageError."""
        if book_levels is None or isinstance(book_levels, BookLevels):
            return book_levels or cls()
        check_count("book_levels", book_levels)
        return cls(book_levels, book_levels)

    def interest(
        self, instrument: Instrument, books: Books, interval_ms: int, depth: int
    ) -> Interest:
        """The book to ask for, for a stream that shows `depth` levels. Raises UsageError."""
        needed = max(self.needed, depth, 1)
        choice = (
            books.choose(self.wanted, interval_ms)
            or books.choose(max(min(self.wanted, BOOK_LEVELS), needed), interval_ms)
            or _choose_among_shallow(books, needed, interval_ms)
        )
        if choice is None:
            what = "book_levels" if self.needed == self.wanted else "depth"
            raise UsageError(
                f"{instrument.market} has at most {max(books.depths)} levels a side. "
                f"Lower {what} from {needed}, or leave it out."
            )
        return Interest(instrument, "book", *choice, needed if needed < self.wanted else None)


def _choose_among_shallow(
    books: Books, needed: int, interval_ms: int
) -> tuple[int | None, int | None] | None:
    """The deepest book, unless depth is paid for with speed."""
    if isinstance(books.intervals_ms, Mapping):
        deepest_first = tuple(sorted(books.depths, reverse=True))
        return attrs.evolve(books, depths=deepest_first).choose(needed, interval_ms)
    return books.choose(max(needed, *books.depths), interval_ms)

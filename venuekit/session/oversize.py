"""Finding the subscription whose messages are too large to take. No I/O.

Such a message is refused from its header, so nothing says whose it is, and it ends the connection.
The topics that had been sent nothing by then are let on to the next connection half at a time,
which narrows them down. The last is tried on an empty connection, so that no other can be to blame.
"""

from collections.abc import Collection, Iterable

from venuekit.model.errors import MessageTooLarge, VenueUnavailable
from venuekit.session.topic import Topic


def is_oversize(failure: VenueUnavailable) -> bool:
    return isinstance(failure, MessageTooLarge)


class OversizeBisector:
    """The groups of topics that may be to blame for an oversize message."""

    def __init__(self) -> None:
        # The first is under test, and the others wait.
        self._groups: list[list[Topic]] = []
        self._alone: Topic | None = None

    @property
    def under_test(self) -> list[Topic]:
        return self._groups[0] if self._groups else []

    def admit(self, topics: Iterable[Topic]) -> list[Topic]:
        """Those of the topics that may be on the connection now."""
        waiting = {topic for group in self._groups[1:] for topic in group}
        return [each for each in topics if each not in waiting and self._alone in (None, each)]

    def narrow(self, carried: Collection[Topic], unheard: list[Topic]) -> Topic | None:
        """Take what a connection carried, and had yet to hear from. Gives the culprit, if known."""
        tried, alone = self.under_test, self._alone
        self.clear_group()
        if list(carried) == [alone]:
            return alone
        suspects = [topic for topic in tried if topic in unheard] or unheard
        # A book's snapshot is the largest thing that a venue sends.
        suspects = sorted(suspects, key=lambda topic: topic.channel != "book")
        half = len(suspects) // 2
        self._groups[:0] = filter(None, (suspects[:half], suspects[half:]))
        self._alone = suspects[0] if 0 < len(suspects) <= 3 else None
        return None

    def clear_group(self) -> None:
        del self._groups[:1]
        self._alone = None

    def forget(self, topic: Topic) -> None:
        groups = ([each for each in group if each is not topic] for group in self._groups)
        self._groups = [group for group in groups if group]
        self._alone = None if self._alone is topic else self._alone

"""The price ladder and its helpers, in whichever version is in use: compiled or Python."""

from typing import TYPE_CHECKING

from venuekit.book.compiled import IMPLEMENTATION as IMPLEMENTATION

if TYPE_CHECKING or IMPLEMENTATION == "python":
    from venuekit.book import ladder_py as _version
else:
    from venuekit.book import _ladder as _version

BookHead = _version.BookHead
FastPath = _version.FastPath
FastPathTarget = _version.FastPathTarget
Ladder = _version.Ladder
RecentIds = _version.RecentIds
TopicHead = _version.TopicHead
count_levels = _version.count_levels
merge = _version.merge

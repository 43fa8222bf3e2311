from venuekit.book.ladder_py import BookHead as BookHead
from venuekit.book.ladder_py import FastPath as FastPath
from venuekit.book.ladder_py import FastPathTarget as FastPathTarget
from venuekit.book.ladder_py import Ladder as Ladder
from venuekit.book.ladder_py import count_levels as count_levels
from venuekit.book.ladder_py import merge as merge

from venuekit.book.twin import Express as Express
from venuekit.book.twin import Head as Head
from venuekit.book.twin import Ladder as Ladder
from venuekit.book.twin import Rider as Rider
from venuekit.book.twin import count_levels as count_levels
from venuekit.book.twin import merge as merge

"""Feeds across machines, through Redis pub/sub. docs/redis.md describes the format and the times.

Only `link` needs the `redis` extra, and imports it when a connection is first wanted.
"""

from venuekit.redis.feed import RedisFeed, open_redis_feed

__all__ = ["RedisFeed", "open_redis_feed"]

"""Books kept by worker processes, and read from shared memory by any local process."""

from venuekit.shard.owner import ShardedFeed, open_sharded_feed
from venuekit.shard.reader import AttachedFeed, ShardedHealth, WorkerHealth, attach_feed

__all__ = [
    "AttachedFeed",
    "ShardedFeed",
    "ShardedHealth",
    "WorkerHealth",
    "attach_feed",
    "open_sharded_feed",
]

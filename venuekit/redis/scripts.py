"""The Lua scripts with which a publisher checks a lease and acts on it atomically."""

# An epoch is above the last that Redis gave, the last that the publisher had, and Redis's own
# clock in microseconds. So it rises after Redis restarts empty, and no publisher's clock matters.
#
# KEYS: the epoch, then the leases. ARGV: the publisher, a lease's milliseconds, its last epoch.
# Returns the epoch, then for each lease KEPT, TAKEN or the publisher that holds it.
CLAIM = b"""
local now = redis.call('TIME')
local last = tonumber(redis.call('GET', KEYS[1])) or 0
local found = {math.max(last, tonumber(ARGV[3]), now[1] * 1000000 + now[2]) + 1}
redis.call('SET', KEYS[1], string.format('%.0f', found[1]))
for at = 2, #KEYS do
  local holder = redis.call('GET', KEYS[at])
  if holder and holder ~= ARGV[1] then
    found[at] = holder
  else
    redis.call('SET', KEYS[at], ARGV[1], 'PX', ARGV[2])
    found[at] = holder and 1 or 2
  end
end
return found
"""
KEPT, TAKEN = 1, 2

# KEYS: a lease for each message. ARGV: the publisher, then a channel and a payload for each.
# Returns how many were refused. So a publisher that has lost its lease can publish nothing.
PUBLISH = b"""
local refused = 0
for at, lease in ipairs(KEYS) do
  if redis.call('GET', lease) == ARGV[1] then
    redis.call('PUBLISH', ARGV[2 * at], ARGV[2 * at + 1])
  else
    refused = refused + 1
  end
end
return refused
"""

# KEYS: the set of listings, then ours. ARGV: its milliseconds. Returns 1 if ours exists.
KEEP_LISTED = b"""
for _, listing in ipairs(redis.call('SMEMBERS', KEYS[1])) do
  if redis.call('EXISTS', listing) == 0 then redis.call('SREM', KEYS[1], listing) end
end
redis.call('SADD', KEYS[1], KEYS[2])
return redis.call('PEXPIRE', KEYS[2], ARGV[1])
"""

# KEYS: the leases. ARGV: the publisher.
RELEASE = b"""
for _, lease in ipairs(KEYS) do
  if redis.call('GET', lease) == ARGV[1] then redis.call('DEL', lease) end
end
"""

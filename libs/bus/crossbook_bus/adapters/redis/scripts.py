"""The Lua scripts that make each call of the store atomic.

They compare offsets as text, and parse no row. Where a script writes a checkpoint, KEYS are its
rows, index and checksum, and ARGV starts with the expected offset and the new one.
"""

# Lua's unpack fails on about 8,000 values.
_WRITE = """
local function each(command, key, values)
    for at = 1, #values, 1000 do
        redis.call(command, key, unpack(values, at, math.min(at + 999, #values)))
    end
end
local function write(rows, index, changes)
    each('HSET', rows, changes.put)
    each('ZADD', index, changes.index)
    each('HDEL', rows, changes.drop)
    each('ZREM', index, changes.unindex)
end
"""
# Redis evicts keys one at a time, and rows without their index would scan as empty. So the index
# always holds '@', and a checkpoint counts as missing unless both keys exist.
_OFFSET_OF = """
local function offset_of(rows, index)
    return redis.call('EXISTS', index) == 1 and redis.call('HGET', rows, '@') or '-1'
end
"""
# This sums the rows stored under every `step`th name, in the same way as `packing.checksum`.
_SUM = """
local function sum_of(rows, names, step)
    local sum = 0
    for at = 1, #names, 1000 * step do
        local some = {}
        for i = at, math.min(at + 999 * step, #names), step do some[#some + 1] = names[i] end
        for i, row in ipairs(redis.call('HMGET', rows, unpack(some))) do
            if row then
                sum = sum + tonumber(string.sub(redis.sha1hex(some[i] .. '\\n' .. row), 1, 8), 16)
            end
        end
        sum = sum % 2^32
    end
    return sum
end
"""
_SET_OFFSET = """
redis.call('ZADD', KEYS[2], 0, '@')
redis.call('HSET', KEYS[1], '@', ARGV[2])
if sum then redis.call('SET', KEYS[3], string.format('%s %.0f', ARGV[2], sum % 2^32)) end
return 1
"""
SAVE = f"""{_WRITE}{_OFFSET_OF}{_SUM}
local stored = offset_of(KEYS[1], KEYS[2])
if stored == ARGV[2] then return 1 end
if stored ~= ARGV[1] then return 0 end
local summed_at, sum = string.match(redis.call('GET', KEYS[3]) or '', '^(%S+) (%d+)$')
if stored == '-1' then
    redis.call('UNLINK', KEYS[1], KEYS[2])
    summed_at, sum = stored, 0
end
local changes = cjson.decode(ARGV[3])
sum = summed_at == stored
    and sum + ARGV[4] - sum_of(KEYS[1], changes.put, 2) - sum_of(KEYS[1], changes.drop, 1)
write(KEYS[1], KEYS[2], changes)
{_SET_OFFSET}"""
STAGE = f"""{_WRITE}
write(KEYS[1], KEYS[2], cjson.decode(ARGV[1]))
redis.call('EXPIRE', KEYS[1], 600)
redis.call('EXPIRE', KEYS[2], 600)
"""
# This swaps the staged keys in, unless a wipe of Redis has removed some of their rows.
SWAP_IN = f"""{_OFFSET_OF}
local stored, sum = offset_of(KEYS[1], KEYS[2]), tonumber(ARGV[5])
if stored ~= ARGV[1] then return stored == ARGV[2] and 1 or 0 end
if redis.call('HLEN', KEYS[4]) ~= tonumber(ARGV[3]) then return 0 end
if redis.call('ZCARD', KEYS[5]) ~= tonumber(ARGV[4]) then return 0 end
for at = 1, 2 do
    redis.call('UNLINK', KEYS[at])
    if redis.call('EXISTS', KEYS[at + 3]) == 1 then
        redis.call('RENAME', KEYS[at + 3], KEYS[at])
        redis.call('PERSIST', KEYS[at])
    end
end
{_SET_OFFSET}"""
READ = """
local whole = redis.call('EXISTS', KEYS[1], KEYS[2]) == 2
local function fetch(names)
    local found = {}
    for at = 1, whole and #names or 0, 1000 do
        local rows = redis.call('HMGET', KEYS[1], unpack(names, at, math.min(at + 999, #names)))
        for i, row in ipairs(rows) do
            if row then found[#found + 1] = {names[at + i - 1], row} end
        end
    end
    return found
end
local request = cjson.decode(ARGV[1])
local answer = {fetch(request.keys)}
for _, scan in ipairs(request.scans) do
    answer[#answer + 1] = fetch(redis.call(scan[1], KEYS[2], scan[2], scan[3], 'LIMIT', 0, scan[4]))
end
return cjson.encode(answer)
"""
OFFSETS = f"""{_OFFSET_OF}
local offsets = {{}}
for at = 1, #KEYS / 2 do offsets[at] = offset_of(KEYS[2 * at - 1], KEYS[2 * at]) end
return offsets
"""
_NOW = """
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
"""
# This renews a lease and lists the live ones. A lease that ends too far ahead dates from before
# Redis's clock was set back, and is dropped.
HOLDERS = f"""{_NOW}
if ARGV[2] then redis.call('ZADD', KEYS[1], now + ARGV[1], ARGV[2]) end
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
redis.call('ZREMRANGEBYSCORE', KEYS[1], now + 2 * ARGV[1], '+inf')
return redis.call('ZRANGE', KEYS[1], 0, -1)
"""
# Each voter's reading is kept with the time of its vote, and expires as a lease does.
VOTE = f"""{_NOW}
redis.call('HSET', KEYS[1], ARGV[2], cjson.encode({{tonumber(ARGV[3]), now}}))
local readings, votes = {{now}}, redis.call('HGETALL', KEYS[1])
for at = 1, #votes, 2 do
    local reading, cast = unpack(cjson.decode(votes[at + 1]))
    if math.abs(now - cast) > tonumber(ARGV[1]) then
        redis.call('HDEL', KEYS[1], votes[at])
    else
        readings[#readings + 1] = reading + now - cast
    end
end
return readings
"""

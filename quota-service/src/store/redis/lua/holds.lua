-- A counter's holds: amounts in a hash and expiries in a sorted set, both by request id.
-- The counter keeps their sum and number, and bounds on their expiries, so reading needs neither.

local function hold_amount(counter, id)
  local packed = counter.holds > 0 and redis.call('HGET', counter.amounts_key, id)
  if packed then
    local high, low = struct.unpack('>I4I4', packed)
    return { high, low }
  end
end

local function drop_all_holds(counter)
  redis.call('DEL', counter.amounts_key, counter.expiries_key)
  counter.held, counter.holds, counter.first_hold, counter.last_hold = ZERO, 0, FOREVER, 0
  counter.changed = true
end

local function release(counter, id)
  local amount = hold_amount(counter, id)
  if amount then
    redis.call('HDEL', counter.amounts_key, id)
    redis.call('ZREM', counter.expiries_key, id)
    counter.held, counter.holds = subtract(counter.held, amount), counter.holds - 1
    counter.changed = true
  end
end

local function expire_holds(counter)
  if now < counter.first_hold then
    return
  end
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', counter.expiries_key, 0, now)) do
    release(counter, id)
  end
  local first = tonumber(redis.call('ZRANGE', counter.expiries_key, 0, 0, 'WITHSCORES')[2])
  -- Redis expires both keys with the last hold, and may have evicted either.
  if not first or first <= now then
    return drop_all_holds(counter)
  end
  counter.first_hold, counter.changed = first, true
end

local function keep_holds_until(counter, expiry)
  counter.last_hold, counter.changed = math.max(counter.last_hold, expiry), true
  redis.call('PEXPIREAT', counter.amounts_key, digits(counter.last_hold))
  redis.call('PEXPIREAT', counter.expiries_key, digits(counter.last_hold))
end

local function place_hold(counter, id, amount, ttl)
  if is_zero(amount) or counter.holds >= MAX_HOLDS then
    return
  end
  release(counter, id)
  if ttl == 0 then
    return
  elseif counter.holds == 0 then
    drop_all_holds(counter)
  end
  local expiry = math.min(now + ttl, FOREVER)
  redis.call('HSET', counter.amounts_key, id, struct.pack('>I4I4', amount[1], amount[2]))
  redis.call('ZADD', counter.expiries_key, expiry, id)
  counter.held, counter.holds = add(counter.held, amount), counter.holds + 1
  counter.first_hold = math.min(counter.first_hold, expiry)
  keep_holds_until(counter, expiry)
end

local function renew(counter, id, ttl)
  local expiry = math.min(now + ttl, FOREVER)
  if counter.holds > 0 and redis.call('ZADD', counter.expiries_key, 'XX', 'GT', 'CH', expiry, id) == 1 then
    keep_holds_until(counter, expiry)
  end
end

-- A counter's holds: amounts in a hash and expiries in a sorted set, both by request id.
-- The counter keeps their sum and number, and bounds on their expiries, so reading needs neither.

-- A command costs far more than its arguments. So a hold that is released or placed is only noted
-- in `counter.released` or `counter.placed`, and many are written together.
local MOST_NOTED = 256

local function hold_amount(counter, id)
  local unwritten = counter.placed and #counter.placed or 0
  local is_released = counter.released and counter.released[id]
  local packed = counter.holds > unwritten and not is_released and call('HGET', counter.amounts_key, id)
  if packed then
    return { struct.unpack('>I4I4', packed) }, packed
  end
end

local function drop_all_holds(counter)
  call('DEL', counter.amounts_key, counter.expiries_key)
  counter.held, counter.holds, counter.first_hold, counter.last_hold = ZERO, 0, FOREVER, 0
  counter.changed = true
end

-- `released` lists ids, and maps each to its packed amount.
local function write_released(counter)
  local released = counter.released
  if not released then
    return
  end
  local amounts, expiries = { 'HSET', counter.amounts_key }, { 'ZADD', counter.expiries_key }
  for i, id in ipairs(released) do
    amounts[2 * i + 1], amounts[2 * i + 2] = id, released[id]
    expiries[2 * i + 1], expiries[2 * i + 2] = counter.last_hold, id
  end
  call('HDEL', counter.amounts_key, unpack(released))
  journal[#journal + 1] = amounts
  call('ZREM', counter.expiries_key, unpack(released))
  journal[#journal + 1] = expiries
  counter.released = nil
end

local function release(counter, id)
  local amount, packed = hold_amount(counter, id)
  if amount then
    local released = counter.released or {}
    released[#released + 1], released[id] = id, packed
    counter.held, counter.holds = subtract(counter.held, amount), counter.holds - 1
    counter.released, counter.changed = released, true
    if #released == MOST_NOTED then
      write_released(counter)
    end
  end
end

local function expire_holds(counter)
  for _, id in ipairs(call('ZRANGEBYSCORE', counter.expiries_key, '0', digits(now))) do
    release(counter, id)
  end
  write_released(counter)
  local first = tonumber(call('ZRANGE', counter.expiries_key, '0', '0', 'WITHSCORES')[2])
  -- Redis expires both keys with the last hold, and may have evicted either.
  if not first or first <= now then
    return drop_all_holds(counter)
  end
  counter.first_hold, counter.changed = first, true
end

-- `last_hold` is only a bound. Among several holds it is set a second late, so that a busy counter
-- need not move its keys' expiries for each of them.
local function keep_holds_until(counter, expiry)
  if counter.holds == 1 or expiry > counter.last_hold then
    local bound = counter.holds == 1 and expiry or math.min(expiry + 1000, FOREVER)
    counter.last_hold, counter.changed = math.max(counter.last_hold, bound), true
    local last = digits(counter.last_hold)
    call('PEXPIREAT', counter.amounts_key, last)
    call('PEXPIREAT', counter.expiries_key, last)
  end
end

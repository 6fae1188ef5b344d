-- What a check finds on a counter, and what it takes.

local MANY_HOLDS = 32

-- Redis keeps a small hash or sorted set as a list, which every command walks. One long member makes
-- it build an index instead, which stays after the member has gone.
local function index_holds(counter)
  local long = string.rep('-', 65)
  call('HSET', counter.amounts_key, long, '')
  call('HDEL', counter.amounts_key, long)
  call('ZADD', counter.expiries_key, '0', long)
  call('ZREM', counter.expiries_key, long)
end

-- `placed` lists ids. It also has the arguments for both keys, and the latest expiry.
local function write_placed(counter)
  local placed = counter.placed
  if not placed then
    return
  end
  write_released(counter)
  local older = counter.holds - #placed
  if older == 0 then
    call('DEL', counter.amounts_key, counter.expiries_key)
    counter.last_hold = 0
  end
  call('HSET', counter.amounts_key, unpack(placed.amounts))
  journal[#journal + 1] = { 'HDEL', counter.amounts_key, unpack(placed) }
  call('ZADD', counter.expiries_key, unpack(placed.expiries))
  journal[#journal + 1] = { 'ZREM', counter.expiries_key, unpack(placed) }
  if older < MANY_HOLDS and counter.holds >= MANY_HOLDS then
    index_holds(counter)
  end
  keep_holds_until(counter, placed.last)
  counter.placed = nil
end

-- Call `write_placed` before saving, and before the same id is placed or released again.
local function place_hold(counter, id, amount, ttl)
  if is_zero(amount) or counter.holds >= MAX_HOLDS then
    return
  end
  release(counter, id)
  if ttl == 0 then
    return
  elseif counter.holds == 0 then
    counter.held, counter.first_hold = ZERO, FOREVER
  end
  local placed = counter.placed or { amounts = {}, expiries = {}, last = 0 }
  local count, expiry = #placed + 1, math.min(now + ttl, FOREVER)
  placed[count], placed.last = id, math.max(placed.last, expiry)
  placed.amounts[2 * count - 1], placed.amounts[2 * count] = id, struct.pack('>I4I4', amount[1], amount[2])
  placed.expiries[2 * count - 1], placed.expiries[2 * count] = digits(expiry), id
  counter.held, counter.holds = add(counter.held, amount), counter.holds + 1
  counter.placed, counter.first_hold, counter.changed = placed, math.min(counter.first_hold, expiry), true
  if count == MOST_NOTED then
    write_placed(counter)
  end
end

-- When the total will be under `ceiling`.
local function falls_below(slots, ceiling)
  local newer = ZERO
  for position = #slots - SLOT_SIZE + 1, 1, -SLOT_SIZE do
    local expiry, amount = slot_at(slots, position)
    newer = add(newer, amount)
    if not less(newer, ceiling) then
      return expiry
    end
  end
  return now
end

-- Undoes a charge that this counter took at exactly `at`.
local function take_back(counter, window, cost, at)
  counter.spend = take_from_slot(counter.spend, window_expiry(window, at), cost)
  counter.used, counter.changed = total(counter.spend), true
end

-- A copy of the counter without what an earlier copy of this admit took. Never saved.
local function before_repeat(counter, check, id, taken_at)
  local copy = {}
  for field, value in pairs(counter) do
    copy[field] = value
  end
  take_back(copy, check.window, check.charge, taken_at)
  local amount = hold_amount(copy, id)
  if amount then
    copy.held, copy.holds = subtract(copy.held, amount), copy.holds - 1
  end
  return copy
end

-- The standing as pack.rs reads it, and whether it has room. `reset_at` is by default when all the
-- spend will have expired.
local function standing(counter, check, is_repeat, reset_at)
  local used, held, ceiling = counter.used, clamp(counter.held), counter.limit or check.ceiling
  if counter.grants ~= '' then
    ceiling = clamp(add(ceiling, total(counter.grants)))
  end
  local has_room = less(add(used, held), ceiling)
  if has_room and counter.holds >= MAX_HOLDS and not is_zero(check.hold) then
    held, has_room = subtract(ceiling, used), false
  end
  local retry_at = now
  if is_zero(ceiling) then
    retry_at = check.window.expiry
  elseif not less(used, ceiling) then
    retry_at = falls_below(counter.spend, ceiling)
  end
  local reset = math.max((reset_at or last_expiry(counter.spend)) - now, 0)
  return struct.pack('>I4I4I4I4I4I4I8I8B',
    used[1], used[2], held[1], held[2], ceiling[1], ceiling[2], reset, retry_at - now, is_repeat and 1 or 0), has_room
end

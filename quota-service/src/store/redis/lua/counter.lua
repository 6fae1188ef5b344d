-- A counter: the ledger's `Tally`, in one string. docs/design/redis.md has the layout, and
-- stored.rs reads it too.

local HEAD = '>I4I4BI2' -- used, number of grants, number of holds
local HOLDS = '>I6I4I6I6' -- if there are holds: their sum, bounds on their expiries

-- What the service can call, by name. The files after this one add to it.
local calls = {}

local function save(counter)
  write_released(counter)
  if counter.changed then
    local expiry = math.max(last_expiry(counter.spend), last_expiry(counter.grants))
    local head = struct.pack(HEAD, counter.used[1], counter.used[2], #counter.grants / SLOT_SIZE, counter.holds)
    if counter.holds > 0 then
      head = head .. struct.pack(HOLDS, counter.held[1], counter.held[2], counter.first_hold, counter.last_hold)
      expiry = math.max(expiry, counter.last_hold)
    end
    if expiry > now then
      -- Redis 6.0 lacks PXAT. The extra second covers a server that counts from the script's start.
      call('SET', counter.key, head .. counter.grants .. counter.spend, 'PX', digits(expiry - server_now + 1000))
    else
      call('DEL', counter.key)
    end
    counter.changed = false
  end
  commit()
end

-- Reads the counter whose four keys start at KEYS[first], without whatever has expired.
local function open(first)
  local counter = {
    key = KEYS[first],
    marks_key = KEYS[first + 1],
    amounts_key = KEYS[first + 2],
    expiries_key = KEYS[first + 3],
    used = ZERO,
    spend = '',
    grants = '',
    held = ZERO,
    holds = 0,
    first_hold = FOREVER,
    last_hold = 0,
    changed = false,
  }
  local packed = call('GET', counter.key)
  if not packed then
    return counter
  end
  local used_high, used_low, grants, holds, position = struct.unpack(HEAD, packed)
  if holds > 0 then
    local high, low
    high, low, counter.first_hold, counter.last_hold, position = struct.unpack(HOLDS, packed, position)
    counter.held, counter.holds = { high, low }, holds
  end
  local spend_start = position + grants * SLOT_SIZE
  local spend = packed:sub(spend_start)
  if grants > 0 then
    counter.grants = live_slots(packed:sub(position, spend_start - 1))
  end
  counter.spend = live_slots(spend)
  counter.used = #counter.spend == #spend and { used_high, used_low } or total(counter.spend)
  if counter.first_hold <= now then
    expire_holds(counter)
    save(counter)
  end
  return counter
end

local function charge(counter, window, cost)
  if not is_zero(cost) then
    counter.spend = add_to_slot(counter.spend, window_expiry(window, now), cost)
    counter.used, counter.changed = clamp(add(counter.used, cost)), true
  end
end

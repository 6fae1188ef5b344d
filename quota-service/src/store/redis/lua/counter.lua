-- A counter: the ledger's `Tally`, in one string. docs/design/redis.md has the layout, and
-- stored.rs reads it too.

local HEAD = '>I4I4BI2' -- used, number of grants, number of holds
local HOLDS = '>I6I4I6I6' -- if there are holds: their sum, bounds on their expiries

-- What the service can call, by name. The files after this one add to it.
local calls = {}

local function store(key, packed, expiry)
  -- Redis 6.0 lacks PXAT. The extra second covers a server that counts from the script's start.
  call('SET', key, packed, 'PX', digits(expiry - server_now + 1000))
end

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
      store(counter.key, head .. counter.grants .. counter.spend, expiry)
    else
      call('DEL', counter.key)
    end
    counter.changed = false
  end
  commit()
end

-- Reads the counter whose four keys start at KEYS[first], without whatever has expired.
-- `packed` is its string, if that has been fetched already.
local function open(first, packed)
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
  if packed == nil then
    packed = call('GET', counter.key)
  end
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
    counter.spend = add_to_slot(counter.spend, window.expiry, cost)
    counter.used, counter.changed = clamp(add(counter.used, cost)), true
  end
end

-- The string that `open`, `charge` and `save` would make of `packed`, in the commonest case: the
-- counter has no grants or holds, nothing has expired, the cost goes to its last slot, and a Lua
-- number holds the sum exactly. Otherwise nil.
local function charge_plainly(packed, window, cost)
  local used, grants_and_holds, first = struct.unpack('>I8I3I6', packed)
  local last, amount = struct.unpack('>I6I8', packed, #packed - SLOT_SIZE + 1)
  if grants_and_holds == 0 and first > now and last == window.expiry and used + cost < 2 ^ 52 then
    return struct.pack('>I8c0I8', used + cost, packed:sub(9, -9), amount + cost)
  end
end

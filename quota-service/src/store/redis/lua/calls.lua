-- The calls. ARGV[1] names one, ARGV[2] is empty or replaces the clock, ARGV[3] is the call's own
-- head, and one argument follows for each counter. script.rs packs them and reads the replies.

local function unpack_check(index)
  local kind, length, a, b, c, d, e, f = struct.unpack('>BI4I4I4I4I4I4I4', ARGV[3 + index])
  return { window = { kind = kind, length = length }, ceiling = { a, b }, charge = { c, d }, hold = { e, f } }
end

local function unpack_stamp(packed, position)
  local sender, sequence, rest = struct.unpack('>c8I8', packed, position)
  return { sender = sender, sequence = sequence }, rest
end

local function pack_standing(s)
  local used, held, ceiling = s.used, s.held, s.ceiling
  return struct.pack('>I4I4I4I4I4I4I8I8B',
    used[1], used[2], held[1], held[2], ceiling[1], ceiling[2], s.reset, s.retry, s.is_repeat and 1 or 0)
end

local ROOM, ALL = 0, 1

-- Whether the rule at `position`, in prefix order, is met; and where it ends.
local function is_met(packed, position, standings)
  local kind, number, rest = struct.unpack('>BI4', packed, position)
  if kind == ROOM then
    return standings[number + 1].has_room, rest
  end
  local met = 0
  for _ = 1, number do
    local part
    part, rest = is_met(packed, rest, standings)
    met = met + (part and 1 or 0)
  end
  return met >= (kind == ALL and number or 1), rest
end

local count = #KEYS / 4
local calls = {}

function calls.admit(head)
  local stamp, position = unpack_stamp(head, 1)
  local id, ttl, rule = struct.unpack('>c16I8', head, position)
  local counters, checks, standings, takes, is_repeat = {}, {}, {}, {}, false
  for i = 1, count do
    local counter, check = open(i), unpack_check(i)
    local writes = not (is_zero(check.charge) and is_zero(check.hold))
    local mark = writes and read_mark(counter, stamp) or nil
    if is_own(mark, stamp) then
      standings[i] = standing(before_repeat(counter, check, id, mark.written), check)
      standings[i].is_repeat, is_repeat = true, true
    else
      standings[i] = standing(counter, check)
    end
    counters[i], checks[i], takes[i] = counter, check, writes and is_new(mark, stamp)
  end
  local admitted = is_repeat or is_met(head, rule, standings)
  local reply = { admitted and '\1' or '\0' }
  for i, counter in ipairs(counters) do
    if admitted and takes[i] then
      write_mark(counter, stamp.sender, stamp.sequence, true)
      charge(counter, checks[i].window, checks[i].charge)
      place_hold(counter, id, checks[i].hold, ttl)
    end
    save(counter)
    reply[i + 1] = pack_standing(standings[i])
  end
  return table.concat(reply)
end

function calls.take_back(head)
  local stamp, position = unpack_stamp(head, 1)
  local counter, check = open(1), unpack_check(1)
  local mark = read_mark(counter, stamp)
  if is_own(mark, stamp) then
    write_mark(counter, stamp.sender, stamp.sequence - 1, false)
    refund(counter, check.window, check.charge, mark.written)
  end
  release(counter, (struct.unpack('c16', head, position)))
  save(counter)
  return ''
end

-- Replies with the number of costs that were added.
function calls.settle()
  local applied = 0
  for i = 1, count do
    local packed = ARGV[3 + i]
    local kind, length, high, low, renewals, position = struct.unpack('>BI4I4I4I4', packed)
    local counter, cost = open(i), { high, low }
    local stamp
    stamp, position = unpack_stamp(packed, position)
    local mark = read_mark(counter, stamp)
    if is_new(mark, stamp) or is_own(mark, stamp) then
      write_mark(counter, stamp.sender, stamp.sequence, false)
    end
    if is_new(mark, stamp) and not is_zero(cost) then
      charge(counter, { kind = kind, length = length }, cost)
      applied = applied + 1
    end
    for _ = 1, renewals do
      local id, ttl
      id, ttl, position = struct.unpack('>c16I8', packed, position)
      renew(counter, id, ttl)
    end
    for start = position, #packed, 16 do
      release(counter, packed:sub(start, start + 15))
    end
    save(counter)
  end
  return struct.pack('>I8', applied)
end

-- Envoy's hits: added or refunded whatever the standing, which is reported as it was before.
function calls.hit(refunds)
  local reply = {}
  for i = 1, count do
    local counter, check = open(i), unpack_check(i)
    local before = standing(counter, check)
    before.reset = window_expiry(check.window, now) - now
    if refunds:byte(i) == 1 then
      refund(counter, check.window, check.charge, now)
    else
      charge(counter, check.window, check.charge)
    end
    save(counter)
    reply[i] = pack_standing(before)
  end
  return table.concat(reply)
end

function calls.reset(with_grants)
  local counter = open(1)
  counter.spend, counter.used, counter.changed = '', ZERO, true
  if with_grants == '\1' then
    counter.grants = ''
  end
  save(counter)
  return ''
end

-- Stamped, because a Cluster client resends a command whose connection broke.
function calls.grant(head)
  local stamp = unpack_stamp(head, 1)
  local counter, check = open(1), unpack_check(1)
  if is_new(read_mark(counter, stamp), stamp) then
    write_mark(counter, stamp.sender, stamp.sequence, false)
    counter.grants = add_to_slot(counter.grants, window_expiry(check.window, now), check.charge)
    counter.changed = true
  end
  save(counter)
  return ''
end

return calls[ARGV[1]](ARGV[3])

-- The calls that take checks. Each counter has five keys: its own four, and its standing limit.

local ROOM, ALL = 0, 1

local function open_with_limit(first_key)
  local counter, limit = open(first_key), call('GET', KEYS[first_key + 4])
  if limit then
    local high, low = struct.unpack('>I4I4', limit)
    counter.limit = { high, low }
  end
  return counter
end

local function unpack_check(packed)
  local window, position = unpack_window(packed)
  local a, b, c, d, e, f = struct.unpack('>I4I4I4I4I4I4', packed, position)
  return { window = window, ceiling = { a, b }, charge = { c, d }, hold = { e, f }, writes = c + d + e + f > 0 }
end

-- The call's `index`th counter and its check.
local function open_check(index)
  local check = unpack_check(ARGV[3 + index])
  return open_with_limit(5 * index - 4), check
end

-- Whether the rule at `position`, in prefix order, is met; and where it ends.
local function is_met(packed, position, rooms)
  local kind, number, rest = struct.unpack('>BI4', packed, position)
  if kind == ROOM then
    return rooms[number + 1], rest
  end
  local met = 0
  for _ = 1, number do
    local part
    part, rest = is_met(packed, rest, rooms)
    met = met + (part and 1 or 0)
  end
  return met >= (kind == ALL and number or 1), rest
end

-- Writes what admits have taken from a counter. `counter.marks` has senders and their new marks in
-- turn, and `counter.old_marks` the command that brings back the old ones.
local function write_taken(counter)
  local marks, old = counter.marks, counter.old_marks
  call('HSET', counter.marks_key, unpack(marks))
  journal[#journal + 1] = old
  call('PEXPIREAT', counter.marks_key, digits(now + REMEMBER_STAMPS))
  for i = 3, #old, 2 do
    if old[i + 1] == '' then
      sweep(counter.marks_key, old[i], REMEMBER_STAMPS)
    end
  end
  write_placed(counter)
  save(counter)
  counter.marks = nil
end

-- Decides a run of admits, each as if it had come alone after the one before. They change only what
-- is in memory, and each counter is written once at the end.
--
-- For each admit, `head` has its stamp, its request, its checks as indexes into KEYS and ARGV, and
-- its rule. The reply has its verdict and its standings.
function calls.admit(head)
  local counters, checks, reply, position = {}, {}, {}, 1
  -- The counters that are yet to be written, and the senders and requests that took from them.
  local taken, takers = {}, {}
  local function write_all()
    for _, counter in ipairs(taken) do
      write_taken(counter)
    end
    taken, takers = {}, {}
  end
  -- For each check of one admit. `old_marks` is false where the check has nothing new to take.
  local its_counters, its_checks, old_marks, rooms = {}, {}, {}, {}
  while position < #head do
    local sender, sequence, id, ttl, count, admitted
    sender, sequence, id, ttl, count, position = struct.unpack('>c8I8c16I8I4', head, position)
    -- Marks and holds are looked up in Redis, so a repeat must find its first copy there.
    if takers[sender] or takers[id] then
      write_all()
    end
    local verdict, is_repeat = #reply + 1, false
    reply[verdict] = '\0'
    for i = 1, count do
      local key, argument, is_new, taken_at, mark
      key, argument, position = struct.unpack('>I4I4', head, position)
      local check = checks[argument] or unpack_check(ARGV[argument])
      local counter = counters[key] or open_with_limit(key)
      checks[argument], counters[key] = check, counter
      if check.writes then
        is_new, taken_at, mark = read_mark(counter.marks_key, sender, sequence)
      end
      local found = taken_at and before_repeat(counter, check, id, taken_at) or counter
      reply[verdict + i], rooms[i] = standing(found, check, taken_at)
      its_counters[i], its_checks[i], old_marks[i] = counter, check, is_new and (mark or '') or false
      is_repeat = is_repeat or taken_at
    end
    admitted, position = is_met(head, position, rooms)
    if admitted or is_repeat then
      reply[verdict] = '\1'
      for i = 1, count do
        if old_marks[i] then
          local counter, check = its_counters[i], its_checks[i]
          if not counter.marks then
            counter.marks, counter.old_marks, taken[#taken + 1] = {}, { 'HSET', counter.marks_key }, counter
          end
          local marks, old, at = counter.marks, counter.old_marks, #counter.marks
          marks[at + 1], marks[at + 2] = sender, struct.pack(MARK, now, sequence, 1)
          old[at + 3], old[at + 4] = sender, old_marks[i]
          charge(counter, check.window, check.charge)
          place_hold(counter, id, check.hold, ttl)
          takers[sender], takers[id] = true, true
        end
      end
    end
  end
  write_all()
  return table.concat(reply)
end

function calls.take_back(head)
  local sender, sequence, id = struct.unpack('>c8I8c16', head)
  local counter, check = open_check(1)
  local _, taken_at, mark = read_mark(counter.marks_key, sender, sequence)
  if taken_at then
    write_mark(counter.marks_key, sender, sequence - 1, mark)
    take_back(counter, check.window, check.charge, taken_at)
  end
  release(counter, id)
  save(counter)
end

-- Envoy's hits: added or refunded whatever the standing, which is reported as it was before.
function calls.hit(refunds)
  local reply = {}
  for i = 1, #ARGV - 3 do
    local counter, check = open_check(i)
    reply[i] = standing(counter, check, false, check.window.expiry)
    if refunds:byte(i) == 1 then
      take_back(counter, check.window, check.charge, now)
    else
      charge(counter, check.window, check.charge)
    end
    save(counter)
  end
  return table.concat(reply)
end

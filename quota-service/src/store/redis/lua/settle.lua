-- Settling a batch. The entries' keys differ in number, so each entry says where its own start.

local REPEAT, NEW, NOT_APPLIED = '\0', '\1', '\2'

local function renew(counter, id, ttl)
  -- Adding 0 reads the score. Redis 6.0 lacks ZADD's GT, and existing ACLs lack ZSCORE.
  local old = counter.holds > 0 and call('ZADD', counter.expiries_key, 'XX', 'INCR', '0', id)
  local expiry = math.min(now + ttl, FOREVER)
  if old and tonumber(old) < expiry then
    call('ZADD', counter.expiries_key, digits(expiry), id)
    keep_holds_until(counter, expiry)
  end
end

local function settle_entry(first_key, packed)
  local window, start = unpack_window(packed)
  local high, low, sender, sequence, renewals, releases, position = struct.unpack('>I4I4c8I8I4I4', packed, start)
  local key, marks_key = KEYS[first_key], KEYS[first_key + 1]
  local stored = call('GET', key)
  local is_new, taken_at, mark = read_mark(marks_key, sender, sequence)
  -- An entry that is only a cost can usually do without opening its counter, which saves a quarter.
  local charged = is_new and stored and position > #packed and charge_plainly(stored, window, high * WORD + low)
  if charged then
    write_mark(marks_key, sender, sequence, mark)
    store(key, charged, window.expiry)
    commit()
    return NEW
  end
  local counter, outcome = open(first_key, stored), REPEAT
  if is_new or taken_at then
    write_mark(marks_key, sender, sequence, mark)
  end
  local extras = position + 24 * renewals + 16 * releases
  if is_new and extras < #packed then
    outcome = NEW .. apply_extras(counter, window, { high, low }, cmsgpack.unpack(packed:sub(extras)))
  elseif is_new then
    outcome = NEW
    charge(counter, window, { high, low })
  end
  for _ = 1, renewals do
    local id, ttl
    id, ttl, position = struct.unpack('>c16I8', packed, position)
    renew(counter, id, ttl)
  end
  for at = position, extras - 1, 16 do
    release(counter, packed:sub(at, at + 15))
  end
  save(counter)
  return outcome
end

-- `head` has the index of each entry's first key. The reply has each entry's outcome, and then
-- the first error if there was one.
function calls.settle(head)
  local reply, failed, first_problem = {}, {}, nil
  for i = 1, #ARGV - 3 do
    local first_key = struct.unpack('>I4', head, 4 * i - 3)
    reply[i] = NOT_APPLIED
    -- A later entry would raise the mark above one that failed, whose retry would then be lost.
    if not failed[KEYS[first_key]] then
      local done, outcome = pcall(settle_entry, first_key, ARGV[3 + i])
      if done then
        reply[i] = outcome
      else
        roll_back()
        failed[KEYS[first_key]], first_problem = true, first_problem or message_of(outcome)
      end
    end
  end
  return table.concat(reply) .. (first_problem or '')
end

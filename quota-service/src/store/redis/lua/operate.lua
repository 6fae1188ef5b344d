-- The calls of operators, and the probe. Each has one counter.

function calls.reset(with_grants)
  local counter = open(1)
  counter.spend, counter.used, counter.changed = '', ZERO, true
  if with_grants == '\1' then
    counter.grants = ''
  end
  save(counter)
end

function calls.grant()
  local counter, check = open_check(1)
  counter.grants = add_to_slot(counter.grants, check.window.expiry, check.charge)
  counter.changed = true
  save(counter)
end

function calls.set_limit(limit)
  if limit == '' then
    call('DEL', KEYS[5])
  else
    call('SET', KEYS[5], limit)
  end
end

-- Replaces a counter by {spend, grants, holds, marks, standing limit}, from another store.
function calls.restore(packed)
  local spend, grants, holds, marks, limit = unpack(cmsgpack.unpack(packed))
  call('DEL', KEYS[1], KEYS[2], KEYS[3], KEYS[4])
  local counter = open(1)
  counter.spend, counter.grants, counter.changed = live_slots(spend), live_slots(grants), true
  counter.used = total(counter.spend)
  for _, hold in ipairs(holds) do
    place_hold(counter, hold[3], { hold[1], hold[2] }, math.max(hold[4] - now, 0))
  end
  write_placed(counter)
  for _, mark in ipairs(marks) do
    put(counter.marks_key, mark[1], mark[2], nil, now + REMEMBER_STAMPS)
  end
  calls.set_limit(limit)
  save(counter)
end

function calls.restore_history(packed)
  for _, change in ipairs(cmsgpack.unpack(packed)) do
    write_line(change, true)
  end
end

-- Counts a made-up request with every command that counting needs, and leaves nothing behind.
-- KEYS[1] only leads to the shard. The rest are a counter's four, then its limit and its history.
-- Replies with the time.
function calls.probe()
  -- Redis's own error does not always say which command an ACL forbids.
  call = function(command, ...)
    local done, outcome = pcall(redis.call, command, ...)
    if not done then
      error(command .. ': ' .. message_of(outcome), 0)
    end
    return outcome
  end
  -- This comes first, since a full Redis lets a script go on once it has written anything.
  call('SET', KEYS[6], '', 'PX', '60000')
  call('DEL', unpack(KEYS, 2))
  local counter, id, one = open(2), string.rep('p', 16), { 0, 1 }
  read_mark(counter.marks_key, 'probe---', 1)
  write_mark(counter.marks_key, 'probe---', 1, false)
  charge(counter, { expiry = now + 60000 }, one)
  write_line({ 7, now + 60000, 0, '', 1 }, false)
  place_hold(counter, id, one, 30000)
  write_placed(counter)
  renew(counter, id, 60000)
  expire_holds(counter)
  release(counter, id)
  save(counter)
  call('HSCAN', counter.marks_key, '0')
  if not call('MGET', counter.key)[1] or open(2).used[2] ~= 1 then
    error('a charge was written but cannot be read back', 0)
  end
  call('DEL', unpack(KEYS, 2))
  return struct.pack('>I8', server_now)
end

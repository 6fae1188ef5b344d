-- Undoing. Redis keeps the writes that a script made before it failed, and a mark without its
-- charge would make the retry look like a repeat. So each write notes how to reverse it, and the
-- counter's own string is written last. One counter is changed at a time.

local call = redis.call
local journal = {}
local has_committed = false

-- The changes so far are whole, and stay.
local function commit()
  for i = #journal, 1, -1 do
    journal[i] = nil
  end
  has_committed = true
end

local function roll_back()
  for i = #journal, 1, -1 do
    redis.pcall(unpack(journal[i]))
  end
  journal = {}
end

-- Sets a field of a hash that lasts until `expiry`. An empty value counts as none, so that the
-- reverse is the very command that has just been allowed.
local function put(key, field, value, old, expiry)
  call('HSET', key, field, value)
  journal[#journal + 1] = { 'HSET', key, field, old or '' }
  call('PEXPIREAT', key, digits(expiry))
end

-- A field of a hash that `put` wrote.
local function get(key, field)
  local value = call('HGET', key, field)
  return value ~= '' and value
end

-- Redis 7 raises tables where Redis 6 raises strings.
local function message_of(problem)
  return type(problem) == 'table' and problem.err or tostring(problem)
end

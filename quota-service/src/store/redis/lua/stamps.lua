-- Each sender's mark, by which a counter tells a repeat from a new write: see IDEMPOTENCY in
-- quota.proto.

local MARK = '>I6I6B' -- when written, sequence, 1 if by an admit
local additions = 0

-- Drops old fields of a hash whose values start with the time when they were written. One new
-- field in so many pays for a look at four times as many, so there is never a long sweep. A small
-- hash is always read whole, so a large batch looks less often. Fields are random.
local function sweep(key, new_field, lifetime)
  additions = additions + 1
  local period = additions <= 8 and 8 or 64
  if (new_field:byte(-1) + additions) % period ~= 0 then
    return
  end
  local cursor = struct.unpack('>I4', new_field)
  local sample = call('HSCAN', key, digits(cursor), 'COUNT', digits(4 * period))[2]
  for i = 1, #sample, 2 do
    local value = sample[i + 1]
    if value == '' or struct.unpack('>I6', value) + lifetime <= now then
      call('HDEL', key, sample[i])
    end
  end
end

-- How a stamp stands to its sender's mark on the counter: whether it is above the mark, when the
-- admit with this very stamp left the mark if it did, and the mark itself.
local function read_mark(marks_key, sender, sequence)
  local mark = get(marks_key, sender)
  if mark then
    local written, highest, by_admit = struct.unpack(MARK, mark)
    if written + REMEMBER_STAMPS > now then
      return sequence > highest, by_admit == 1 and sequence == highest and written, mark
    end
  end
  return true, false, mark
end

-- Leaves a mark that is not an admit's in place of `old`.
local function write_mark(marks_key, sender, sequence, old)
  put(marks_key, sender, struct.pack(MARK, now, sequence, 0), old, now + REMEMBER_STAMPS)
  if not old then
    sweep(marks_key, sender, REMEMBER_STAMPS)
  end
end

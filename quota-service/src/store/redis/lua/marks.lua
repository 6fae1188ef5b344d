-- A counter's marks, by which it detects repeated calls: see IDEMPOTENCY in quota.proto.

local MARK = '>I6I6B' -- when written, sequence, 1 if by an admit

local function read_mark(counter, stamp)
  local packed = redis.call('HGET', counter.marks_key, stamp.sender)
  if packed then
    local written, sequence, by_admit = struct.unpack(MARK, packed)
    if written + REMEMBER_FOR > now then
      return { written = written, sequence = sequence, by_admit = by_admit == 1 }
    end
  end
end

local function is_new(mark, stamp)
  return not mark or stamp.sequence > mark.sequence
end

-- Whether the admit with this stamp left the mark.
local function is_own(mark, stamp)
  return mark ~= nil and mark.by_admit and mark.sequence == stamp.sequence
end

local function write_mark(counter, sender, sequence, by_admit)
  local key = counter.marks_key
  local added = redis.call('HSET', key, sender, struct.pack(MARK, now, sequence, by_admit and 1 or 0))
  redis.call('PEXPIREAT', key, digits(now + REMEMBER_FOR))
  if added == 1 then
    -- Each new sender pays for a look at four marks, so old ones go without a long sweep.
    local sample = redis.call('HRANDFIELD', key, 4, 'WITHVALUES')
    for i = 1, #sample, 2 do
      if struct.unpack('>I6', sample[i + 1]) + REMEMBER_FOR <= now then
        redis.call('HDEL', key, sample[i])
      end
    end
  end
end

-- Time, in milliseconds since the epoch, and the ledger's windows.

local WEEK = 7 * 86400000
-- Times are stored in six bytes, which reach the year 10889.
local FOREVER = 2 ^ 48 - 1
local SLIDING, FIXED = 0, 1

local time = redis.pcall('TIME')
if time.err then
  return '\1TIME: ' .. time.err
end
local server_now = time[1] * 1000 + math.floor(time[2] / 1000)
-- Tests run in a virtual time that is ahead of the server's.
local now = tonumber(ARGV[2]) or server_now

-- Some Redis versions would write a round number with an exponent, which commands refuse.
-- Formatting is slow, and the entries of a batch mostly need the same few numbers.
local formatted = {}
local function digits(number)
  local text = formatted[number]
  if not text then
    text = string.format('%d', number)
    formatted[number] = text
  end
  return text
end

-- The first instant at which spend made at `at` no longer counts.
local function window_expiry(window, at)
  local span = window.length * 1000
  if window.kind == SLIDING then
    local step = math.floor(span / 60)
    return at + step - at % step + span
  elseif window.kind == FIXED then
    -- The epoch was a Thursday, and weeks start on Monday.
    local lead = span % WEEK == 0 and WEEK * 3 / 7 or 0
    return at + span - (at + lead) % span
  end
  for i = 1, window.length do
    if window[i] > at then
      return window[i]
    end
  end
  error('the clocks of this server and the service disagree', 0)
end

-- Reads a window, and says where it ends in `packed`. Calendars and time zones are left to the
-- service: for those it lists the ends of the windows around the present, `length` in all.
-- The entries of a batch have few windows between them, so each is read once. `expiry` is that of
-- spend made now.
local windows = {}
local function unpack_window(packed)
  local kind, length, position = struct.unpack('>BI4', packed)
  local size = kind > FIXED and 11 + 6 * length or 5
  local name = kind > FIXED and packed:sub(1, size) or 2 * length + kind
  if not windows[name] then
    local window = { kind = kind, length = length }
    if kind > FIXED then
      if now < struct.unpack('>I6', packed, position) then
        error('the clocks of this server and the service disagree', 0)
      end
      for i = 1, length do
        window[i] = struct.unpack('>I6', packed, position + 6 * i)
      end
    end
    window.expiry, windows[name] = window_expiry(window, now), window
  end
  return windows[name], size + 1
end

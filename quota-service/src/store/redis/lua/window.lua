-- Time, in milliseconds since the epoch. The windows are those of the ledger's `Window`.

local DAY = 86400000
local WEEK = 7 * DAY
-- Times are stored in six bytes, which reach the year 10889.
local FOREVER = 2 ^ 48 - 1
local SLIDING, FIXED = 0, 1
local floor = math.floor

local now = tonumber(ARGV[2])
if not now then
  local time = redis.call('TIME')
  now = time[1] * 1000 + floor(time[2] / 1000)
end

-- Some Redis versions would write a round number with an exponent, which commands refuse.
local function digits(time)
  return string.format('%d', time)
end

-- The next point after `at` of a grid whose origin is `lead` before zero.
local function next_boundary(at, step, lead)
  return at + step - (at + lead) % step
end

-- Both months and days count from January 1970.
local function first_day_of(month)
  -- Years that start in March have their leap day last.
  local since_march = month + 1970 * 12 - 2
  local year = floor(since_march / 12)
  local leap_days = floor(year / 4) - floor(year / 100) + floor(year / 400)
  return year * 365 + leap_days + floor((153 * (since_march % 12) + 2) / 5) - 719468
end

local function month_of(day)
  local month = floor(day * 4800 / 146097) + 1
  while first_day_of(month) > day do
    month = month - 1
  end
  return month
end

-- The first instant at which spend made at `at` no longer counts.
local function window_expiry(window, at)
  local span = window.length * 1000
  if window.kind == SLIDING then
    return next_boundary(at, floor(span / 60), 0) + span
  elseif window.kind == FIXED then
    -- The epoch was a Thursday, and weeks start on Monday.
    return next_boundary(at, span, span % WEEK == 0 and 3 * DAY or 0)
  end
  local month = next_boundary(month_of(floor(at / DAY)), window.length, 0)
  return math.min(first_day_of(month) * DAY, FOREVER)
end

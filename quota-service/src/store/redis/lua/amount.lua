-- Amounts. A Lua number is exact only to 53 bits, so an amount is {high word, low word}.
-- The high word may pass 32 bits, which keeps a sum of holds exact; `clamp` saturates it.

local WORD = 2 ^ 32
local ZERO, MOST = { 0, 0 }, { WORD - 1, WORD - 1 }

local function is_zero(a)
  return a[1] == 0 and a[2] == 0
end

local function less(a, b)
  return a[1] < b[1] or (a[1] == b[1] and a[2] < b[2])
end

local function add(a, b)
  local high, low = a[1] + b[1], a[2] + b[2]
  if low >= WORD then
    return { high + 1, low - WORD }
  end
  return { high, low }
end

-- Stops at zero.
local function subtract(a, b)
  if less(a, b) then
    return ZERO
  end
  local high, low = a[1] - b[1], a[2] - b[2]
  if low < 0 then
    return { high - 1, low + WORD }
  end
  return { high, low }
end

local function clamp(a)
  return a[1] < WORD and a or MOST
end

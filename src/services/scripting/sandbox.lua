-- Builds the world that scripts see. Nothing in it reaches a file, a process or bytecode, and no
-- script can change it for the next.
--
-- Stock Lua has no read-only tables. So a script is only ever given an empty view of a shared
-- table, and each function that would get past the view's metatable is wrapped.

local native, libraries, redis_when_loading = ...

local collectgarbage, error, ipairs, next, pairs = collectgarbage, error, ipairs, next, pairs
local pcall, rawget, rawset, setmetatable = pcall, rawget, rawset, setmetatable
local tonumber, tostring, type, unpack, xpcall = tonumber, tostring, type, unpack, xpcall
local concat, foreach, insert = table.concat, table.foreach, table.insert
local load, setfenv, sub = load, setfenv, string.sub
local create, resume, wrap = coroutine.create, coroutine.resume, coroutine.wrap
local is_stopped, report, reveal = native.is_stopped, native.report, native.reveal

local READ_ONLY = "Attempt to modify a readonly table"
-- Within this, the arithmetic of Lua's unpack cannot overflow.
local MAX_UNPACK_INDEX = 2 ^ 30 - 1
-- The compiler can take quadratic time, so it is given this many bytes between two reports.
local SOURCE_PIECE = 1024
-- The rest of a longer chunk name is left out.
local MAX_CHUNK_NAME = 128
-- Lua's own setting for both the pause and the speed of its collector.
local COLLECTOR_DEFAULT = 200

-- Read-only views

local behind = {}

local function refuse_change()
  error(READ_ONLY, 2)
end

local function refuse_missing(_, name)
  error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
end

local nothing = setmetatable({}, { __newindex = refuse_change, __metatable = false })
behind[nothing] = {}

local function view_of(contents, shown_metatable)
  local metatable =
    { __index = contents, __newindex = refuse_change, __metatable = shown_metatable or nothing }
  local view = setmetatable({}, metatable)
  behind[view] = contents
  return view, metatable
end

local strict = { __index = refuse_missing }
local globals = setmetatable({}, strict)
local shown_metatable = {}
local environment, environment_metatable = view_of(globals, (view_of(shown_metatable)))
shown_metatable.__index = environment

local function next_in_view(t, key)
  return next(behind[t] or t, key)
end
globals.next = next_in_view

function globals.pairs(t)
  if behind[t] then return next_in_view, t, nil end
  return pairs(t)
end

function globals.rawget(t, key)
  return rawget(behind[t] or t, key)
end

function globals.rawset(t, key, value)
  if behind[t] then error(READ_ONLY, 0) end
  return rawset(t, key, value)
end

function globals.setmetatable(t, metatable)
  if behind[t] then error(READ_ONLY, 0) end
  return setmetatable(t, metatable)
end

function table.insert(t, ...)
  if behind[t] then error(READ_ONLY, 0) end
  return insert(t, ...)
end

function table.foreach(t, visit)
  return foreach(behind[t] or t, visit)
end

-- Catching errors. `reveal` throws again if the script has been stopped.

local function settle(ok, ...)
  if ok then return true, ... end
  return false, reveal((...))
end

local function settle_as_text(ok, ...)
  if ok then return true, ... end
  local thrown = reveal((...))
  local text = type(thrown) == "table" and rawget(thrown, "err")
  return false, type(text) == "string" and text or thrown
end

function globals.pcall(...)
  return settle_as_text(pcall(...))
end

function globals.xpcall(body, handler)
  return settle(xpcall(body, function(thrown)
    -- No hook could interrupt a handler that ran for the hook's own error.
    if is_stopped() then return thrown end
    return handler(reveal(thrown))
  end))
end

function coroutine.resume(...)
  return settle(resume(...))
end

-- Each coroutine counts its instructions from zero, so many short ones might never meet the hook.
function coroutine.create(body)
  report()
  return create(body)
end

function coroutine.wrap(body)
  report()
  return wrap(body)
end

-- Arguments that would crash Lua

local function is_safe_index(index)
  index = tonumber(index) or 0
  return index <= MAX_UNPACK_INDEX and index >= -MAX_UNPACK_INDEX
end

function globals.unpack(t, ...)
  local first, last = ...
  -- The length of a table with holes can be far beyond its size.
  last = last or type(t) == "table" and #t
  if first and not is_safe_index(first) or last and not is_safe_index(last) then
    error("too many results to unpack", 2)
  end
  return unpack(t, ...)
end

-- Compiling text

local fault_of_source = native.fault_of_source

local function is_text(value)
  return type(value) == "string" or type(value) == "number"
end

local function refuse_argument(name, expected, value)
  error("bad argument #1 to '" .. name .. "' (" .. expected .. " expected, got " .. type(value)
    .. ")", 3)
end

-- The first piece is never empty. If it were, Lua would ask again at a moment when the collector
-- can free the chunk's name (CVE-2025-49844).
local function reader_of(source)
  if source == "" then source = " " end
  local offset = 0
  return function()
    report()
    offset = offset + SOURCE_PIECE
    return sub(source, offset - SOURCE_PIECE + 1, offset)
  end
end

local function loadstring(source, name)
  if not is_text(source) then refuse_argument("loadstring", "string", source) end
  local fault = fault_of_source(source)
  if fault then return nil, fault end
  name = sub(is_text(name) and name or source, 1, MAX_CHUNK_NAME)
  local ok, body, message = settle(pcall(load, reader_of(source), name))
  if not ok then return nil, body end
  if not body then return nil, reveal(message) end
  return setfenv(body, environment)
end
globals.loadstring = loadstring

local function read_all(reader)
  local pieces = {}
  for piece in reader do
    if piece == "" then break end
    if not is_text(piece) then error("reader function must return a string", 0) end
    pieces[#pieces + 1] = piece
  end
  return concat(pieces)
end

function globals.load(reader, name)
  if type(reader) ~= "function" then refuse_argument("load", "function", reader) end
  local ok, source = settle(pcall(read_all, reader))
  if not ok then return nil, source end
  return loadstring(source, name or "=(load)")
end

-- The collector, whose tuning lasts for one run

local is_tuned = false

function globals.collectgarbage(option, argument)
  is_tuned = true
  return collectgarbage(option, argument)
end

local function reset_collector()
  is_tuned = false
  collectgarbage("setpause", COLLECTOR_DEFAULT)
  collectgarbage("setstepmul", COLLECTOR_DEFAULT)
  collectgarbage("restart")
end

-- What `lua-enable-insecure-api` offers. `environments.rs` adds getfenv and setfenv.

local insecure_api = {}
local getmetatable, newproxy = getmetatable, newproxy

-- A finalizer would run during some later script, and beyond the reach of the hook. So a script
-- changes a proxy's metatable only through a stand-in, which refuses one.
local function stand_in_for(metatable)
  return setmetatable({}, {
    __index = metatable,
    __newindex = function(stand_in, name, value)
      if name == "__gc" then error("a proxy cannot have a __gc metamethod", 2) end
      if name == "__metatable" and value == nil then value = stand_in end
      metatable[name] = value
    end,
    __metatable = false,
  })
end

function insecure_api.newproxy(model)
  local proxy = newproxy(model)
  if model == true then
    local metatable = getmetatable(proxy)
    metatable.__metatable = stand_in_for(metatable)
  end
  return proxy
end

-- Nil while the globals are being changed.
local has_insecure_api = false

local function offer_insecure_api(is_offered)
  has_insecure_api = nil
  for name, offered in next, insecure_api do
    globals[name] = is_offered and offered or nil
  end
  has_insecure_api = is_offered
end

-- The globals

for _, name in ipairs({
  "_VERSION", "assert", "error", "gcinfo", "getmetatable", "ipairs", "rawequal", "select",
  "tonumber", "tostring", "type",
}) do
  globals[name] = _G[name]
end

math.random, math.randomseed = native.random, native.randomseed
libraries.coroutine, libraries.math, libraries.string, libraries.table =
  coroutine, math, string, table
libraries.os = { clock = os.clock }
for name, library in pairs(libraries) do
  globals[name] = view_of(library)
end
globals._G, globals.server = environment, globals.redis
getmetatable("").__metatable = view_of({ __index = globals.string })

local registrar = view_of(setmetatable(redis_when_loading, strict))
local globals_when_loading = setmetatable({ redis = registrar, server = registrar }, strict)

-- What no script can reach need not take memory.
for name in pairs(_G) do
  if name ~= "_G" then _G[name] = nil end
end

-- The ways in. Each returns whether the code ran to its end, and its result or what it threw.

local record_failure = native.record_failure

local function run_script(body, keys, arguments, is_insecure)
  if is_tuned then reset_collector() end
  if is_insecure ~= has_insecure_api then offer_insecure_api(is_insecure) end
  globals.KEYS, globals.ARGV = keys, arguments
  local ok, result = xpcall(body, record_failure)
  globals.KEYS, globals.ARGV = false, false
  return ok, result
end

local function run_function(body, keys, arguments, is_insecure)
  if is_tuned then reset_collector() end
  if is_insecure ~= has_insecure_api then offer_insecure_api(is_insecure) end
  environment_metatable.__index = globals
  return xpcall(function() return body(keys, arguments) end, record_failure)
end

local function run_library(body)
  environment_metatable.__index = globals_when_loading
  return xpcall(body, record_failure)
end

return environment, insecure_api, run_script, run_function, run_library

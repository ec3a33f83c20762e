// Rewrites the start of response headers, in Lua. The rules come from the route's metadata, so no text from the config
// is ever part of a script.

import type { Route } from '../../config/config.ts'
import { conditionalResponseFilter, typed } from './parts.ts'
import { redirectRules } from './redirect-rules.ts'

const LUA_FILTER = 'envoy.filters.http.lua'
const REQUEST_FILTER = 'limen.request'

/**
 * No field can hold a line break, so each gets a line. Envoy reads one text far faster than a list of
 * objects, at a reload and in Lua.
 */
const asText = (rules: string[][]): string | undefined =>
  rules.map((fields) => `${fields.join('\n')}\n`).join('') || undefined

const lua = (script: string) =>
  typed('extensions.filters.http.lua.v3.Lua', {
    default_source_code: {
      inline_string: `
local function rewrite(headers, name, change)
  local values = {}
  for index = 0, headers:getNumValues(name) - 1 do
    table.insert(values, change(headers:getAtIndex(name, index)))
  end
  headers:remove(name)
  for _, value in ipairs(values) do headers:add(name, value) end
end
${script}`,
    },
  })

/** The operator's rules apply in turn, letter for letter. */
const WRITTEN = String.raw`
function envoy_on_response(handle)
  for name, prefix, start in (handle:metadata():get("written") or ""):gmatch("(.-)\n(.-)\n(.-)\n") do
    rewrite(handle:headers(), name, function(value)
      return value:sub(1, #prefix) == prefix and start .. value:sub(#prefix + 1) or value
    end)
  end
end`

/**
 * The first rule that fits applies, however the app spells the URL. An escape counts as its byte, except that of a
 * slash. What follows the prefix stays as it is, since it may be signed.
 */
const REDIRECTS = String.raw`
local function read(path, at)
  local hex = path:match("^%%(%x%x)", at)
  if not hex then return path:byte(at), at + 1 end
  return hex:lower() == "2f" and hex:lower() or tonumber(hex, 16), at + 3
end

local function after(prefix, path)
  local in_prefix, in_path, wanted, found = 1, 1
  while in_prefix <= #prefix do
    wanted, in_prefix = read(prefix, in_prefix)
    found, in_path = read(path, in_path)
    if found ~= wanted then return nil end
  end
  return path:sub(in_path)
end

local WEB_SCHEMES = { [""] = true, ["http:"] = true, ["https:"] = true }

local function repeats_request(handle, url)
  local request, status = handle:streamInfo():dynamicMetadata():get("${REQUEST_FILTER}"), handle:headers():get(":status")
  if not request or url:match("^.-//[^/]*([^#]*)") ~= request.path then return false end
  return request.method == "GET" or request.method == "HEAD" or status == "307" or status == "308"
end

local function public_url(handle, url, rules)
  local scheme, host, path = url:match("^(%a*:?)//([^/?#]+)/?(.*)")
  if not scheme or not WEB_SCHEMES[scheme:lower()] then return url end
  for own_host, prefix, start, if_repeated in rules:gmatch("(.-)\n(.-)\n(.-)\n(.-)\n") do
    local rest = host:lower() == own_host and after(prefix, "/" .. path)
    if rest and if_repeated ~= "" and repeats_request(handle, start .. rest) then return if_repeated .. rest end
    if rest then return start .. rest end
  end
  return url
end

function envoy_on_response(handle)
  local rules = handle:metadata():get("redirects")
  if rules then rewrite(handle:headers(), "location", function(url) return public_url(handle, url, rules) end) end
end`

const MAY_NAME_A_HOST = {
  input: {
    name: 'location',
    typed_config: typed('type.matcher.v3.HttpResponseHeaderMatchInput', { header_name: 'location' }),
  },
  value_match: { contains: '//' },
}

/** A script for responses can't see the request. */
const KEEP_REQUEST = `
function envoy_on_request(handle)
  for _, name in ipairs({ "method", "path" }) do
    handle:streamInfo():dynamicMetadata():set("${REQUEST_FILTER}", name, handle:headers():get(":" .. name))
  end
end`

/** Starting a script costs a twelfth of a request, so each runs only where it may have work. */
export const REWRITE_FILTERS = [
  { name: REQUEST_FILTER, disabled: true, typed_config: lua(KEEP_REQUEST) },
  { name: LUA_FILTER, disabled: true, typed_config: lua(WRITTEN) },
  conditionalResponseFilter('limen.redirects', MAY_NAME_A_HOST, {
    name: LUA_FILTER,
    typed_config: lua(REDIRECTS),
  }),
]

const TURNED_ON = typed('config.route.v3.FilterConfig', { config: {} })

/** `seesOwnHost` says that the app gets its own address as the Host. `earlier` are the host's routes before this. */
export function responseRewrites(route: Route, seesOwnHost: boolean, earlier: readonly Route[]) {
  const rules = route.rewrite_response_headers ?? []
  const hasOwnRule = rules.some(({ header }) => header === 'location')
  const written = asText(rules.map(({ header, prefix, value = '' }) => [header, prefix, value]))
  const ofRedirects = hasOwnRule ? [] : redirectRules(route, seesOwnHost, earlier)
  const redirects = asText(ofRedirects)
  if (!written && !redirects) return undefined
  return {
    metadata: { filter_metadata: { [LUA_FILTER]: { written, redirects } } },
    filterConfig: {
      ...(written && { [LUA_FILTER]: TURNED_ON }),
      ...(ofRedirects.some(([, , , ifRepeated]) => ifRepeated) && { [REQUEST_FILTER]: TURNED_ON }),
    },
  }
}

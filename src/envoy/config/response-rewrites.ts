// Rewrites the start of response headers, in Lua. The rules come from the route's metadata, so no text from the config
// is ever part of a script.

import type { Route } from '../../config/config.ts'
import { conditionalResponseFilter, typed } from './parts.ts'
import { doublesSlash, redirectRules } from './redirect-rules.ts'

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
 *
 * An app may mend a doubled slash by a redirect. The slash that the rule adds would then lead back to the same request
 * for ever, so it is left out.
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

local LOOPS = { ["301"] = true, ["307"] = true, ["308"] = true }

local function repeats_request(handle, url)
  local request = handle:streamInfo():dynamicMetadata():get("${REQUEST_FILTER}")
  return request and LOOPS[handle:headers():get(":status")] and url:match("^.-//[^/]*([^#]*)") == request.path
end

local function public_url(handle, url, rules)
  local scheme, host, path = url:match("^(%a*:?)//([^/?#]+)/?(.*)")
  if not scheme or not WEB_SCHEMES[scheme:lower()] then return url end
  for own_host, prefix, start in rules:gmatch("(.-)\n(.-)\n(.-)\n") do
    local rest = host:lower() == own_host and after(prefix, "/" .. path)
    if rest then return (repeats_request(handle, start .. rest) and start:sub(1, -2) or start) .. rest end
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

const KEEP_PATH = typed('extensions.filters.http.header_to_metadata.v3.Config', {
  request_rules: [
    { header: ':path', on_header_present: { metadata_namespace: REQUEST_FILTER, key: 'path' } },
  ],
})

/** Starting a script costs a twelfth of a request, so each runs only where it may have work. */
export const REWRITE_FILTERS = [
  { name: REQUEST_FILTER, disabled: true, typed_config: KEEP_PATH },
  { name: LUA_FILTER, disabled: true, typed_config: lua(WRITTEN) },
  conditionalResponseFilter('limen.redirects', MAY_NAME_A_HOST, {
    name: LUA_FILTER,
    typed_config: lua(REDIRECTS),
  }),
]

const TURNED_ON = typed('config.route.v3.FilterConfig', { config: {} })

/** `seesOwnHost` says that the app gets its own address as the Host. */
export function responseRewrites(route: Route, seesOwnHost: boolean) {
  const rules = route.rewrite_response_headers ?? []
  const hasOwnRule = rules.some(({ header }) => header === 'location')
  const written = asText(rules.map(({ header, prefix, value = '' }) => [header, prefix, value]))
  const redirects = asText(hasOwnRule ? [] : redirectRules(route, seesOwnHost))
  if (!written && !redirects) return undefined
  return {
    metadata: { filter_metadata: { [LUA_FILTER]: { written, redirects } } },
    filterConfig: {
      ...(written && { [LUA_FILTER]: TURNED_ON }),
      ...(redirects && doublesSlash(route) && { [REQUEST_FILTER]: TURNED_ON }),
    },
  }
}

// Rewrites the start of response headers, in Lua. The rules come from the route's metadata, so no text from the config
// is ever part of a script.

import type { Route } from '../../config/config.ts'
import { prefixRewrite } from '../../config/effective.ts'
import { formatOrigin, isWildcard } from '../../http/origin.ts'
import { conditionalResponseFilter, typed } from './parts.ts'

const LUA_FILTER = 'envoy.filters.http.lua'

interface Rule {
  header: string
  prefix: string
  value: string
}

/**
 * No field can hold a line break, so each gets a line. Envoy reads one text far faster than a list of
 * objects, at a reload and in Lua.
 */
const asText = (rules: Rule[]): string | undefined =>
  rules.map(({ header, prefix, value }) => `${header}\n${prefix}\n${value}\n`).join('') || undefined

/** Lua for the text that a rule's prefix is compared with. A URL without a path stands for its root. */
const COMPARED = { written: 'value', redirects: 'value:gsub("^(%a+://[^/?#]+)%f[?#%z]", "%1/")' }

const rewriter = (key: keyof typeof COMPARED) =>
  typed('extensions.filters.http.lua.v3.Lua', {
    default_source_code: {
      inline_string: String.raw`
function envoy_on_response(handle)
  local headers = handle:headers()
  for name, prefix, start in (handle:metadata():get("${key}") or ""):gmatch("(.-)\n(.-)\n(.-)\n") do
    local values = {}
    for index = 0, headers:getNumValues(name) - 1 do
      local value = headers:getAtIndex(name, index)
      local compared = ${COMPARED[key]}
      if compared:sub(1, #prefix) == prefix then value = start .. compared:sub(#prefix + 1) end
      table.insert(values, value)
    end
    headers:remove(name)
    for _, value in ipairs(values) do headers:add(name, value) end
  end
end`,
    },
  })

const HAS_ABSOLUTE_LOCATION = {
  input: {
    name: 'location',
    typed_config: typed('type.matcher.v3.HttpResponseHeaderMatchInput', { header_name: 'location' }),
  },
  value_match: { contains: '://' },
}

/** Starting a script costs a twelfth of a request, so each runs only where it may have work. */
export const REWRITE_FILTERS = [
  { name: LUA_FILTER, disabled: true, typed_config: rewriter('written') },
  conditionalResponseFilter('limen.redirects', HAS_ABSOLUTE_LOCATION, {
    name: LUA_FILTER,
    typed_config: rewriter('redirects'),
  }),
]

const TURNED_ON = { [LUA_FILTER]: typed('config.route.v3.FilterConfig', { config: {} }) }

/** `seesOwnHost` says that the app gets its own address as the Host, and so may redirect to that. */
export function responseRewrites(route: Route, seesOwnHost: boolean) {
  const rules = (route.rewrite_response_headers ?? []).map((rule) => ({ value: '', ...rule }))
  const hasOwnRule = rules.some(({ header }) => header === 'location')
  const written = asText(rules)
  const redirects = asText(hasOwnRule ? [] : seesOwnHost ? publicRedirects(route) : secureRedirects(route))
  if (!written && !redirects) return undefined
  return {
    metadata: { filter_metadata: { [LUA_FILTER]: { written, redirects } } },
    filterConfig: written ? TURNED_ON : undefined,
  }
}

/** Turns a redirect to an upstream's own address into the public URL that leads there. */
function publicRedirects(route: Route): Rule[] {
  const { from, match, to, regex_rewrite_pattern } = route
  const innerPath = prefixRewrite(route)
  const keepsSlash = match.kind === 'prefix' && (innerPath?.endsWith('/') || !match.text.endsWith('/'))
  const hasOneWayBack = !isWildcard(from) && !regex_rewrite_pattern && (!innerPath || keepsSlash)
  if (!hasOneWayBack) return []
  const [inner, outer] = innerPath ? [innerPath, match.text] : ['/', '/']
  // With `/wiki` rewritten to `/`, the app gets `/wiki/docs` as `//docs`, and may answer with either spelling.
  const lacksSlash = inner.endsWith('/') && !outer.endsWith('/')
  const paths = lacksSlash ? [`${inner}/`, inner] : [inner]
  const value = formatOrigin(from) + outer + (lacksSlash ? '/' : '')
  const hosts = new Set(to?.map(({ url }) => url.host || 'localhost'))
  // The app takes the scheme from its own listener, or else from X-Forwarded-Proto.
  const origins = [...hosts].flatMap((host) => [`http://${host}`, `https://${host}`])
  return origins.flatMap((origin) =>
    paths.map((path) => ({ header: 'location', prefix: origin + path, value })),
  )
}

/** An app that gets the public Host over plain HTTP may redirect to `http://` on the port where Envoy expects TLS. */
function secureRedirects({ from, preserve_host_header, to }: Route): Rule[] {
  if (!to || !preserve_host_header || from.scheme !== 'https' || !from.port || isWildcard(from)) return []
  return [
    {
      header: 'location',
      prefix: `${formatOrigin({ ...from, scheme: 'http' })}/`,
      value: `${formatOrigin(from)}/`,
    },
  ]
}

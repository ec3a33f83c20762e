import { X509Certificate } from 'node:crypto'
import { isIP } from 'node:net'
import { decideReadings } from '../authz/decision.ts'
import { CALL_TOOL } from '../authz/mcp/message.ts'
import { offersNoLogin } from '../authz/refusals.ts'
import { DEFAULT_PROVIDER } from '../common/claims.ts'
import { SetupError } from '../common/errors.ts'
import { suggestion } from '../common/spelling.ts'
import type { Config, Route } from '../config/config.ts'
import type { Fields, Values } from '../config/schema/field.ts'
import { Invalid } from '../config/schema/invalid.ts'
import { certificates } from '../config/schema/key-types.ts'
import { headers } from '../config/schema/network-types.ts'
import { asMapping, boolean, custom, duration, object, scalar, text } from '../config/schema/types.ts'
import { parseTunnelUrl } from '../http/tunnel-url.ts'
import { claimRules } from '../identity/dependencies.ts'
import { machineUser } from '../identity/tokens/service-accounts.ts'
import { type User, userFromClaims, workloadUser } from '../identity/user.ts'
import { authenticationIn } from '../idp/authentication.ts'
import type { Decision } from '../policy/decide.ts'
import type { PolicyInput } from '../policy/input.ts'
import { type Trace, tracePolicy } from '../policy/trace.ts'
import { clientAddress } from '../routing/client-address.ts'
import { asLocation } from '../routing/redirects.ts'
import { type Destination, resolve } from '../routing/resolve.ts'
import type { RouteTable } from '../routing/table.ts'

/** The path is kept as written, since the URL parser would tidy away the very spellings worth asking about. */
const url = scalar('URL', (value): Destination => {
  const tunnel = parseTunnelUrl(value)
  if (tunnel) return { method: 'CONNECT', host: tunnel.target, path: '' }
  const [, origin = '', path] = /^(https?:\/\/[^/?#]+)([^?#]*)/i.exec(value) ?? []
  const host = URL.parse(origin)?.host
  if (!host) throw new Invalid('is not a URL', 'Write it as https://app.example.com/path.')
  return { host, path: asLocation(path || '/') }
})

const ip = scalar('address', (value) => {
  if (isIP(value)) return value
  throw new Invalid('is not an IP address', 'Write it as 192.0.2.1.')
})

const time = scalar('time', (value) => {
  if (/^\d{4}-\d\d-\d\d/.test(value) && !Number.isNaN(Date.parse(value))) return Date.parse(value)
  throw new Invalid('is not a date', 'Write it as 2030-01-31T09:00:00Z.')
})

const claims = custom('mapping', {}, (value) => {
  try {
    return asMapping(value)
  } catch {
    throw new Invalid('is not a JSON object', 'Write it as {"email": "ann@example.com"}.')
  }
})

/** A request to decide, as the flags of `explain` and the cases of `test` describe it. */
export const QUESTION_FIELDS = {
  url: { type: url, doc: '' },
  method: { type: text, doc: '' },
  ip: { type: ip, fallback: '127.0.0.1', doc: '' },
  headers: { type: headers, doc: '' },
  claims: { type: claims, doc: '' },
  provider: { type: text, doc: '' },
  auth_age: { type: duration, doc: '' },
  service_account: { type: text, doc: '' },
  device: { type: object({}, { id: text, type: text, approved: boolean }), doc: '' },
  principal: { type: text, doc: '' },
  client_cert: { type: certificates, file: true, doc: '' },
  mcp_method: { type: text, doc: '' },
  mcp_tool: { type: text, doc: '' },
  time: { type: time, doc: '' },
} as const satisfies Fields

export interface Explanation {
  decision: Decision['kind']
  reasons: readonly string[]
  /** The status of a denial. */
  status?: number | undefined
  /** A stranger gets 401 and no login, since no person could pass. */
  isForMachines?: boolean
  route?: Route
  /** The reading of the path that decided. */
  path?: string
  rules: Trace[]
}

type Question = Omit<Values<typeof QUESTION_FIELDS>, 'files'>

/** Routes and decides the request with the same code as a check. */
export function answer(question: Question, config: Config, table: RouteTable): Explanation {
  const nowMs = question.time ?? Date.now()
  const found = resolve(table, question.url ?? { host: '', path: '' }, nowMs)
  if (found.kind === 'reserved') return { decision: 'allow', reasons: ['reserved-path'], rules: [] }
  if (found.kind === 'refused') {
    return { decision: 'deny', status: found.status, reasons: [found.reason], rules: [] }
  }

  const { user, isAccepted } = callerOf(question, config, found.route)
  if (user?.isWorkload && !isAccepted && found.route.issuers.length > 0) {
    return { decision: 'deny', status: 403, reasons: ['bearer-token-invalid'], route: found.route, rules: [] }
  }
  const input = { ...policyInput(question, config, nowMs), user: isAccepted ? user : undefined }
  const { claims = {}, auth_age: ageMs } = question
  const authentication = {
    ...authenticationIn(claims, nowMs),
    ...(ageMs !== undefined && { atMs: nowMs - ageMs }),
  }
  const { decision, reading } = decideReadings(found.readings, input, authentication)
  return {
    decision: decision.kind,
    reasons: isAccepted ? decision.reasons : [...decision.reasons, 'provider-not-accepted'],
    status: decision.kind === 'deny' ? decision.status : undefined,
    isForMachines: decision.kind === 'login' && offersNoLogin(reading.route, decision.admitsPeople),
    ...reading,
    rules: tracePolicy(reading.route.policy, { ...input, path: reading.path }, decision),
  }
}

/** A route takes the user of a provider that it does not accept for a stranger. */
function callerOf(question: Question, config: Config, route: Route): { user?: User; isAccepted: boolean } {
  const { claims, service_account: account } = question
  const { loginProviders: logins } = route.policy
  const usual = route.clients.length === 0 && route.issuers[0] ? route.issuers[0].name : undefined
  const name =
    question.provider ?? usual ?? (logins.includes(DEFAULT_PROVIDER) ? DEFAULT_PROVIDER : logins[0])
  const known = [...new Set([DEFAULT_PROVIDER, ...config.loginProviders.keys(), ...config.issuers.keys()])]
  if (name !== undefined && !known.includes(name)) {
    throw new SetupError(`No provider is named "${name}".`, suggestion(name, known))
  }
  const issuer = config.issuers.get(name ?? '')
  const client = [...route.clients, ...config.idpClients.values()].find(
    ({ provider }) => provider.name === name,
  )
  const person = claims && userFromClaims(claims, claimRules(config, client?.id, name))
  if (account) {
    return { user: machineUser({ name: account, groups: [...(person?.groups ?? [])] }), isAccepted: true }
  }
  if (!claims) return { isAccepted: true }
  if (issuer) return { user: workloadUser(issuer.name, claims), isAccepted: route.issuers.includes(issuer) }
  return { user: person, isAccepted: logins.includes(name ?? '') }
}

function policyInput(question: Question, config: Config, nowMs: number): Omit<PolicyInput, 'user'> {
  const { device, client_cert, mcp_tool: tool, mcp_method: mcpMethod = tool && CALL_TOOL } = question
  if (mcpMethod && (mcpMethod === CALL_TOOL) !== !!tool) {
    throw new SetupError(
      `An MCP tool goes with the method ${CALL_TOOL}, and with no other.`,
      'Name the tool alone, or another method alone.',
    )
  }
  const headers = new Map(Object.entries(question.headers ?? {}))
  return {
    devices: device ? [{ id: '', type: 'any', approved: false, ...device }] : [],
    method: methodOf(question),
    mcp: { method: mcpMethod, tool },
    path: question.url?.path ?? '',
    headers,
    ip: clientAddress({ peer: question.ip, forwardedFor: headers.get('x-forwarded-for') }, config),
    peerId: question.principal ?? '',
    clientCertificate: client_cert
      ? { certificate: new X509Certificate(client_cert), trusted: true }
      : undefined,
    nowMs,
  }
}

export const methodOf = ({ url, method, mcp_method, mcp_tool }: Question): string =>
  url?.method ?? method?.toUpperCase() ?? (mcp_method || mcp_tool ? 'POST' : 'GET')

import { BlockList, isIP } from 'node:net'
import { toList } from '../../common/objects.ts'
import { decodePath, tidyPath } from '../../common/url-path.ts'
import { type Criterion, InvalidPolicy, named, result } from '../criterion.ts'
import { ABSENT, doubtful, factTest, unknown } from '../facts.ts'
import { stringMatcher } from '../matchers.ts'

/** For criteria whose value is ignored. In Pomerium `accept: false` admits everyone, so Limen refuses it. */
export function requireNotFalse(value: unknown): void {
  if (/^(false|no|off|0)$/i.test(String(value))) {
    throw new InvalidPolicy(
      'cannot be false',
      'Write true, and put the criterion under "not" to negate it; "reject: true" matches nobody.',
    )
  }
}

const constant =
  (holds: boolean, reason: string): Criterion =>
  (value) => {
    requireNotFalse(value)
    const always = result(holds, reason)
    return () => always
  }

export const accept = constant(true, 'accept')
export const reject = constant(false, 'reject')

export const httpMethod: Criterion = (value) => {
  const matches = stringMatcher(value)
  return named('http-method', ({ method }) => matches(method))
}

/** The request's path is decoded, so the policy's text must be too. */
function pathOperand(text: string, operator: string): string {
  // Text made only of escaped dots, slashes or percent signs is meant to catch double encoding. Decoded, `%2e` would
  // match every dot.
  if (/^(?:%2[ef5]|%5c)+$/i.test(text)) return text
  const isFromRoot = text.startsWith('/') && operator !== 'contains' && operator !== 'ends_with'
  return isFromRoot ? tidyPath(text) : decodePath(text).normalize()
}

export const httpPath: Criterion = (value) => {
  const matches = stringMatcher(value, undefined, pathOperand)
  return named('http-path', ({ path }) => matches(path))
}

export const sourcePrincipal: Criterion = (value, context) =>
  factTest(context, {
    name: 'source-principal',
    // Envoy reports the name in a certificate that it could not verify, too.
    read: (input) => (input.peerId ? doubtful('certificate-untrusted', input.peerId, input) : ABSENT),
    matches: stringMatcher(value),
    requiredToAllow: true,
  })

/** As in Pomerium, it holds only of a call to a tool, so that a deny rule with `not_in` leaves other methods alone. */
export const mcpTool: Criterion = (value, context) => {
  const matches = stringMatcher(value)
  return factTest<string>(context, {
    name: 'mcp-tool',
    read: ({ mcp }) => (mcp?.fault ? unknown(mcp.fault) : (mcp?.tool ?? ABSENT)),
    matches: (tool) => tool !== undefined && matches(tool),
  })
}

export const corsPreflight: Criterion = (value) => {
  requireNotFalse(value)
  const preflight = result(true, 'cors-request')
  const other = result(false, 'non-cors-request')
  return ({ method, headers }) => {
    const isPreflight =
      method === 'OPTIONS' && headers.get('origin') && headers.get('access-control-request-method')
    return isPreflight ? preflight : other
  }
}

/** For a peer on a unix socket, or a malformed X-Forwarded-For. */
const UNREADABLE_ADDRESS = unknown('source-ip-unknown')

const familyOf = (address: string) => (address.includes(':') ? 'ipv6' : 'ipv4')

export const sourceIp: Criterion = (value, context) => {
  const ranges = new BlockList()
  for (const entry of toList(value)) {
    const [, address = '', bits] =
      /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(typeof entry === 'string' ? entry : '') ?? []
    const width = isIP(address) === 4 ? 32 : 128
    if (!isIP(address) || Number(bits ?? 0) > width) {
      throw new InvalidPolicy(
        `${JSON.stringify(entry)} is not an IP address or range`,
        'Write an address, a CIDR range such as 10.0.0.0/8, or a list of them.',
      )
    }
    ranges.addSubnet(address, Number(bits ?? width), familyOf(address))
  }
  return factTest(context, {
    name: 'source-ip',
    read: ({ ip }) => (isIP(ip) ? ip : UNREADABLE_ADDRESS),
    matches: (ip) => ip !== undefined && ranges.check(ip, familyOf(ip)),
  })
}

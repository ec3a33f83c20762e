// Over HTTP a proxy can make only some edits. A request that needs another is refused, and not forwarded half edited.

import type { Config } from '../../../config/config.ts'
import type { RequestHeaders } from '../../../http/client.ts'
import { REPLACES_HEADER } from '../../../http/envoy-contract.ts'
import type { Header, RequestEdits } from '../../check.ts'
import { alwaysDecided } from './edits.ts'
import type { ProxyContract } from './proxies.ts'

const CARRIES_REQUESTS = /h2|http\/|tls\//i

type IsCopied = (name: string) => boolean

/** A proxy sends the same list each time. */
let latest: { list: string; isCopied: IsCopied } | undefined

/** A proxy that does not say is taken to copy them all. A client that says it in its place can only narrow that. */
function copiedBy(list: string | undefined): IsCopied {
  if (list === undefined) return () => true
  if (latest?.list === list) return latest.isCopied
  const names = list.toLowerCase().split(/[\s,]+/)
  const prefixes = names.filter((name) => name.endsWith('*')).map((name) => name.slice(0, -1))
  const isCopied = (name: string) =>
    names.includes(name) || prefixes.some((prefix) => name.startsWith(prefix))
  latest = { list, isCopied }
  return isCopied
}

/** One check, as far as the obstacles need it. */
interface Exchange {
  sent: RequestHeaders
  proxy: ProxyContract
  isCopied: IsCopied
  config: Config
}

type Obstacle = (edits: RequestEdits, exchange: Exchange) => string | undefined

const inQuery: Obstacle = ({ removeFromQuery: [name] }) =>
  name && `Take ${name} out of the address, and try again.`

/** Envoy allows only the upgrades that its config names. The others pass on any, and what follows goes unchecked. */
const uncheckedUpgrade: Obstacle = (_, { proxy, sent }) =>
  proxy.removal !== 'listed' && CARRIES_REQUESTS.test(sent.get('upgrade') ?? '')
    ? 'This app cannot be reached by an upgrade to another version of HTTP. Send the request without Upgrade.'
    : undefined

/** What a route sets may be what keeps its user in bounds, as a role does beside an upstream's key. */
const droppedHeader: Obstacle = ({ set }, { isCopied, config }) => {
  const isRoutesOwn = (name: string) =>
    !name.startsWith('x-pomerium-') && !alwaysDecided(config).includes(name)
  const name = set.find(([name]) => !isCopied(name) && isRoutesOwn(name))?.[0]
  return name && `The proxy does not pass the header ${name} on to this app. Show this to your administrator.`
}

const lingeringHeader: Obstacle = ({ set, remove }, { sent, proxy, isCopied, config }) => {
  const staysForged = ([name, value]: Header) => !isCopied(name) && (sent.get(name) ?? value) !== value
  const stays = (name: string) =>
    sent.get(name) !== undefined && !(isCopied(name) && alwaysDecided(config).includes(name))
  const name = set.find(staysForged)?.[0] ?? (proxy.removal === 'listed' ? undefined : remove.find(stays))
  return (
    name &&
    `The header ${name.slice(0, 100)} must not reach this app, and the proxy cannot take it out. Send the request without it, or show this to your administrator.`
  )
}

const OBSTACLES = [inQuery, uncheckedUpgrade, droppedHeader, lingeringHeader]

/** Says why the app would not get the request as these edits leave it. */
export function obstacleTo(
  edits: RequestEdits,
  proxy: ProxyContract,
  sent: RequestHeaders,
  config: Config,
): string | undefined {
  const exchange = { sent, proxy, isCopied: copiedBy(sent.get(REPLACES_HEADER)), config }
  for (const obstacle of OBSTACLES) {
    const reason = obstacle(edits, exchange)
    if (reason) return reason
  }
  return undefined
}

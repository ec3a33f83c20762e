import type { Config } from '../config/config.ts'

/**
 * The connection's peer or, behind trusted proxies, the address that the outermost of them saw.
 * Entries further left in X-Forwarded-For are the client's own claims.
 */
export function clientAddress(
  peer: string,
  forwardedFor: string | undefined,
  { xff_num_trusted_hops: hops, skip_xff_append }: Pick<Config, 'xff_num_trusted_hops' | 'skip_xff_append'>,
): string {
  if (hops === 0 || !forwardedFor) return peer
  const entries = forwardedFor.split(',').map((entry) => entry.trim())
  // An Envoy at the edge has added the peer by now; an Istio sidecar has not.
  if (!skip_xff_append && entries.at(-1) === peer) entries.pop()
  const entry = entries.at(-hops) ?? peer
  return /^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/.exec(entry)?.slice(1).join('') ?? entry
}

/** For a host name as `URL` spells it. */
export const isLoopback = (hostname: string): boolean =>
  hostname === 'localhost' || hostname === '[::1]' || /^127(\.\d{1,3}){3}$/.test(hostname)

/** Traffic to such a host stays on the machine. */
export const isLocalHost = (hostname: string): boolean =>
  isLoopback(hostname) || hostname.endsWith('.localhost')

/** Without the brackets that a URL puts around an IPv6 address. */
export const bareHost = (hostname: string): string => hostname.replace(/^\[|\]$/g, '')

export const portOf = ({ protocol, port }: URL): number => Number(port) || (protocol === 'https:' ? 443 : 80)

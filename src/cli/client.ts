import { printLoginUrl } from '../client/browser-login.ts'
import { createClient } from '../client/index.ts'
import { parseTunnelUrl } from '../http/tunnel-url.ts'
import { type ClientOptions, readText, urlOf } from './client-options.ts'
import { print, remark, timestamp } from './output.ts'

function connect(target: string, { browser, device, caCert, provider }: ClientOptions) {
  const url = urlOf(parseTunnelUrl(target)?.origin ?? target)
  const client = createClient({
    ca: caCert && readText(caCert, '--ca-cert'),
    openBrowser: browser ? undefined : printLoginUrl,
    device,
    provider,
  })
  return { client, url }
}

export async function login(target: string, options: ClientOptions): Promise<void> {
  const { client, url } = connect(target, options)
  await client.login(url)
  remark(`Signed in to ${url.origin}.`)
}

/** kubectl refuses a credential in any other version than its kubeconfig names. */
function execApiVersion(): string {
  const asked = /"apiVersion"\s*:\s*"(client\.authentication\.k8s\.io\/\w+)"/.exec(
    process.env.KUBERNETES_EXEC_INFO ?? '',
  )
  return asked?.[1] ?? 'client.authentication.k8s.io/v1'
}

export async function token(target: string, options: ClientOptions & { format: string }): Promise<void> {
  const { client, url } = connect(target, options)
  const { jwt, expiresAt } = await client.token(url)
  // kubectl puts "Bearer " in front.
  const status = {
    token: `Pomerium-${jwt}`,
    expirationTimestamp: expiresAt && timestamp(expiresAt.getTime()),
  }
  const credential = { apiVersion: execApiVersion(), kind: 'ExecCredential', status }
  print(options.format === 'raw' ? jwt : JSON.stringify(credential))
}

export async function logout(target: string, options: ClientOptions): Promise<void> {
  const {
    client,
    url: { origin },
  } = connect(target, options)
  remark((await client.logout(origin)) ? `Signed out of ${origin}.` : `You were not signed in to ${origin}.`)
}

// `oauth` makes Limen an OAuth 2.1 authorization server for its own routes. A user who is signed in allows a client,
// which then gets a chain of tokens in that user's session, as a script does. There are two ways to ask:
//
//   device-codes.ts    A machine without a browser shows a code, and polls (RFC 8628). Its tokens open one host,
//                      or all of them if it asked at the dedicated authenticate host.
//   authorization.ts   An MCP client sends the browser here, and gets a code back. Its tokens open one resource.
//
// `token.ts` trades either code, or a refresh token. `clients.ts` says who a client is. `web` connects them to URLs.

import type { Clock } from '../common/clock.ts'
import type { Config } from '../config/config.ts'
import { Keys, type Secrets } from '../crypto/keys.ts'
import type { Store } from '../store/store.ts'
import { AuthorizationCodes } from './authorization.ts'
import { ClientDocuments } from './client-documents.ts'
import { Clients } from './clients.ts'
import { DeviceCodes } from './device-codes.ts'
import { fetchPublic } from './public-fetch.ts'

export type OAuth = ReturnType<typeof createOAuth>

export function createOAuth(config: Config, deps: { secrets: Secrets; store: Store; clock: Clock }) {
  const { secrets, clock } = deps
  const documents = new ClientDocuments(clock, (url) => fetchPublic(url, config.certificate_authority))
  return {
    clients: new Clients(config, secrets, documents),
    codes: new AuthorizationCodes(secrets, clock),
    deviceCodes: new DeviceCodes(deps),
    consentKeys: new Keys(secrets, 'consent'),
  }
}

// The parts of the account page that show what else acts as the user.

import { html } from 'hono/html'
import { CLI_CLIENT_ID } from '../../http/oauth-paths.ts'
import { ACCOUNT_PATH } from '../../http/own-paths.ts'
import type { Session } from '../../identity/sessions/session.ts'
import type { ListedChain } from '../../identity/tokens/programmatic.ts'
import { moment, shown } from './format.ts'
import { type Html, postButton } from './layout.ts'

export const REVOKE_PATH = '/.pomerium/revoke'
export const SHOW_ALL_PARAM = 'limen_all'
/** Keeps the page small. A link leads to the rest. */
const SHOWN_AT_FIRST = 10

/** Both lists have the newest first. */
export interface Access {
  sessions: Session[]
  chains: ListedChain[]
  showsAll: boolean
}

interface Context {
  session: Session | undefined
  csrfToken: string
  nowMs: number
}

export function accessLists(
  { sessions, chains, showsAll }: Access,
  { session: own, csrfToken, nowMs }: Context,
): Html {
  const item = (
    id: string,
    name: string,
    details: Html,
  ) => html`<li class="row"><div class="grow"><strong><bdi>${name}</bdi></strong>${details}</div>
${postButton(REVOKE_PATH, { id, csrf_token: csrfToken }, html`<button class="danger">Revoke</button>`)}</li>`
  const ofSession = ({ id, createdAtMs }: Session) =>
    item(
      id,
      'Session',
      html` <code>${id.slice(0, 8)}</code><div class="small">Signed in ${moment(createdAtMs, nowMs)}</div>`,
    )
  const ofChain = ({ id, client, resource, scope, startedAtMs }: ListedChain) =>
    item(
      id,
      !client
        ? 'Script'
        : !resource && client.name === CLI_CLIENT_ID
          ? 'Script, signed in by a code'
          : shown(client.name),
      html`${resource && html` <span class="tag">MCP client</span>`}<div class="soft small">${shown(resource ?? scope ?? 'All your apps')}</div>
<div class="small">Since ${moment(startedAtMs, nowMs)}</div>`,
    )
  const list = <T>(items: T[], draw: (each: T) => Html, none: string) => {
    const drawn = showsAll ? items : items.slice(0, SHOWN_AT_FIRST)
    const more = html`<li><a href="${ACCOUNT_PATH}?${SHOW_ALL_PARAM}=true&amp;pomerium_idp_id=${own?.idpId}">Show all ${items.length}</a></li>`
    return items.length > 0
      ? html`<ul class="list">${drawn.map(draw)}${drawn.length < items.length && more}</ul>`
      : html`<p class="soft">${none}</p>`
  }
  return html`<section id="access"><h2>Other sessions</h2>${list(sessions, ofSession, 'You are signed in nowhere else.')}</section>
<section><h2>Scripts and agents</h2>${list(chains, ofChain, 'None acts for you.')}</section>`
}

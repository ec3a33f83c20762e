import { html } from 'hono/html'
import { WEBAUTHN_PATH } from '../../http/own-paths.ts'
import type { Device } from '../../identity/devices/devices.ts'
import { type Session, tokenExpiryLimit } from '../../identity/sessions/session.ts'
import { claimText } from '../../identity/tokens/assertions.ts'
import { mayBeCredential, type User } from '../../identity/user.ts'
import { SIGN_OUT_PATH } from '../../login/sign-out-ticket.ts'
import { type Access, accessLists } from './access.ts'
import { ceremonyButtons, ceremonyScript } from './devices.ts'
import { accountName, fitting, moment, row, shown } from './format.ts'
import { type Html, type Page, postButton } from './layout.ts'

interface Dashboard {
  user: User
  session: Session | undefined
  providerLabel: string | undefined
  /** The browser's sessions with other providers. */
  otherAccounts: { user: User; providerLabel: string | undefined; href: string }[]
  devices: Device[]
  /** Absent for a script, which has no say over the user's other logins. */
  access: Access | undefined
  csrfToken: string
  hasPortal: boolean
  nowMs: number
}

/** What the stylesheet, the script and the fixed parts leave of 30 KB, for devices, groups and claims. */
const SPARE_BYTES = 12_000
const DEVICE_BYTES = 600

/** Claims shown elsewhere on the page, and those of the protocol. */
const HIDDEN_CLAIMS = /^(name|email|groups|iss|aud|azp|exp|iat|nbf|jti|typ|_claim_.*)$/
const TIME_CLAIMS = ['auth_time', 'updated_at']
const LABELS = new Map([
  ['sub', 'Subject'],
  ['oid', 'Object ID'],
  ['tid', 'Tenant'],
  ['hd', 'Domain'],
  ['acr', 'Assurance level'],
  ['amr', 'Sign-in methods'],
  ['auth_time', 'Authenticated'],
  ['updated_at', 'Profile updated'],
  ['preferred_username', 'Username'],
  ['zoneinfo', 'Time zone'],
])

export function dashboardPage(details: Dashboard): Page {
  const { user, session, csrfToken, hasPortal } = details
  const heading = user.name ? shown(user.name) : accountName(user)
  const content = html`<section class="row">
<div class="avatar" aria-hidden="true">${[...heading][0]?.toUpperCase()}</div>
<div class="grow"><h1>${heading}</h1><div class="soft">${user.serviceAccount ? 'Service account' : shown(user.email)}</div></div>
${session && postButton(SIGN_OUT_PATH, { csrf_token: csrfToken }, html`<button>Sign out</button>`)}
</section>
${otherAccounts(details)}
${profile(details)}
${session && [sessionDetails(session, details), details.access && accessLists(details.access, details), deviceList(session, details)]}`
  return {
    title: 'Your account',
    content,
    navigation: html`${hasPortal && html`<a href="/.pomerium/routes">Your apps</a>`}`,
    ...(session && { script: ceremonyScript() }),
  }
}

function otherAccounts({ otherAccounts: accounts }: Dashboard): Html | false {
  const item = ({ user, providerLabel, href }: Dashboard['otherAccounts'][number]) =>
    html`<li><a href="${href}">${accountName(user)}</a><div class="soft small">${providerLabel}</div></li>`
  return (
    accounts.length > 0 &&
    html`<section><h2>Also signed in as</h2><ul class="list">${accounts.map(item)}</ul></section>`
  )
}

function profile({ user, devices, nowMs }: Dashboard): Html {
  const budget = (SPARE_BYTES - devices.length * DEVICE_BYTES) / 2
  const groups = fitting(
    user.groups.map((group) => html`<li>${shown(group)}</li>`),
    budget,
  )
  const claims = fitting(
    [...user.claims]
      .filter(([name, values]) => !HIDDEN_CLAIMS.test(name) && !mayBeCredential(name, values))
      .map(([name, values]) => row(labelOf(name), claimValue(name, values, nowMs))),
    budget,
  )
  const noGroups = user.unresolvedClaims.includes('groups')
    ? 'Unknown, as the provider did not list them'
    : 'None'
  return html`<section><h2>Profile</h2><dl>
${row('Groups', groups.items.length > 0 ? html`<ul class="tags">${groups.items}</ul>` : noGroups)}
${groups.omitted > 0 && row('More groups', html`<a href="/.pomerium/user">${groups.omitted} not shown</a>`)}
${claims.items}
${claims.omitted > 0 && row('More claims', `${claims.omitted} not shown`)}
</dl></section>`
}

function labelOf(claim: string): string {
  const words = /^[a-z][\w.]*$/.test(claim)
    ? claim.replace(/[_.]/g, ' ').replace(/^./, (c) => c.toUpperCase())
    : claim
  return LABELS.get(claim) ?? shown(words)
}

function claimValue(claim: string, values: readonly unknown[], nowMs: number): Html | string {
  const [first] = values
  const isTime = TIME_CLAIMS.includes(claim) && typeof first === 'number' && first > 0 && first < 1e11
  if (isTime) return moment(first * 1000, nowMs)
  if (typeof first === 'boolean') return first ? 'Yes' : 'No'
  return shown(values.map(claimText).join(', '))
}

const sessionDetails = (
  session: Session,
  { providerLabel, nowMs }: Dashboard,
): Html => html`<section><h2>Session</h2><dl>
${providerLabel && row('Signed in with', providerLabel)}
${row('Signed in', moment(session.createdAtMs, nowMs))}
${row('Expires', moment(Math.min(session.expiresAtMs, tokenExpiryLimit(session)), nowMs))}
${typeof session.claims.iss === 'string' && row('Identity provider', shown(session.claims.iss))}
${row('Session ID', html`<code>${session.id}</code>`)}
</dl></section>`

function deviceList(session: Session, { devices, csrfToken, nowMs }: Dashboard): Html {
  const item = (device: Device) => {
    const fields = { action: 'unregister', pomerium_device_credential_id: device.id, csrf_token: csrfToken }
    return html`<li class="row"><div class="grow"><strong>${device.label}</strong>
${session.deviceIds.includes(device.id) && html`<span class="tag">In use</span>`}
${device.approved && html`<span class="tag">Approved</span>`}
${device.type === 'enclave_only' && html`<span class="tag">Built in</span>`}
<div><code>${device.id}</code></div><div class="small">Added ${moment(device.createdAtMs, nowMs)}</div></div>
${postButton(WEBAUTHN_PATH, fields, html`<button class="danger">Remove</button>`)}</li>`
  }
  return html`<section><h2>Devices</h2>
${devices.length > 0 ? html`<ul class="list">${devices.map(item)}</ul>` : html`<p class="soft">You have no devices. Some apps open only on a registered one.</p>`}
${ceremonyButtons({ type: 'any', idpId: session.idpId })}
</section>`
}

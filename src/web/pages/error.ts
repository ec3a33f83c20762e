import { html } from 'hono/html'
import { ACCOUNT_PATH } from '../../http/own-paths.ts'
import type { Refusal } from '../../http/refusal.ts'
import { STEP_UP_ERROR } from '../../http/step-up.ts'
import type { User } from '../../identity/user.ts'
import { SIGN_OUT_PATH } from '../../login/sign-out-ticket.ts'
import { accountName, shown } from './format.ts'
import { keepFragment, ONWARD } from './fragment.ts'
import { type Html, type Page, postButton } from './layout.ts'

export interface Action {
  label: string
  href: string
}

export const TO_ACCOUNT: Action = { label: 'Your account', href: ACCOUNT_PATH }
export const NO_CSRF_TOKEN = 'This request has no valid CSRF token, so nothing was changed.'

interface Account {
  user: User
  providerLabel: string | undefined
  /** Absent for a caller without a session, who has no account to switch from. */
  csrfToken: string | undefined
  returnTo: string | undefined
}

const TITLES: Record<number, string> = {
  400: 'That did not work',
  401: 'You are not signed in',
  403: 'Access denied',
  404: 'Nothing here',
  405: 'Method not allowed',
  429: 'Too many attempts',
  450: 'Device not accepted',
  495: 'Client certificate needed',
  503: 'Temporarily unavailable',
}

function titleOf({ status, challenge, isForMachines }: Refusal): string {
  if (challenge?.includes(STEP_UP_ERROR)) return 'Confirm that it is you'
  if (isForMachines) return 'For machines only'
  return TITLES[status] ?? (status < 500 ? 'Request too large' : 'Something went wrong')
}

export function errorPage(
  refusal: Refusal,
  { action, account }: { action?: Action | Action[] | undefined; account?: Account | undefined } = {},
): Page {
  const { status, message, requestId, loginUrl } = refusal
  const explanation = html`${account && html`<p>You are signed in as <strong>${accountName(account.user)}</strong>${account.providerLabel && `, with ${account.providerLabel}`}.</p>`}
${account?.user.emailUnverified && html`<p>Your identity provider has not verified this email address${account.providerLabel && ', or does not speak for its domain'}.</p>`}
${account?.user.domainUnverified && html`<p>This is a personal account, which does not belong to the domain of its email address.</p>`}
${account?.user.unresolvedClaims.map((claim) => html`<p>Your identity provider did not give your ${shown(claim)}.</p>`)}
<p>${message}</p>
${action && html`<div class="actions row">${[action].flat().map(link)}</div>`}
${loginUrl && html`<div ${ONWARD}>${loginActions(loginUrl, refusal)}</div>`}
${account?.csrfToken && accountActions(account)}`
  const page = errorCard({ status: String(status), title: titleOf(refusal), requestId }, explanation)
  return loginUrl || account?.csrfToken ? { ...page, script: keepFragment } : page
}

export const errorCard = (
  { status, title, requestId }: Record<'status' | 'title' | 'requestId', string>,
  explanation: Html,
): Page => ({
  title,
  content: html`<section>
<p class="status">Error ${status}</p>
<h1>${title}</h1>
${explanation}
<p class="foot soft small">Request ID <code>${requestId}</code></p>
</section>`,
})

const link = ({ label, href }: Action, index = 0) =>
  html`<a class="button${index === 0 ? ' primary' : ''}" href="${href}">${label}</a>`

function loginActions(href: string, { hasUnsentForm, isForMachines }: Refusal) {
  if (isForMachines) {
    return html`<p class="soft small">To ask for access as a person, <a href="${href}">sign in</a>, then send the
request ID on the next page to your administrator.</p>`
  }
  const keepInput = html`<p class="soft small">To keep what you entered, <a href="${href}" target="_blank">sign in in a new tab</a>,
then come back and reload this page.</p>`
  return html`<div class="actions">${link({ label: hasUnsentForm ? 'Sign in and go back' : 'Sign in', href })}</div>
${hasUnsentForm && keepInput}`
}

function accountActions({ csrfToken, returnTo }: Account) {
  const fields = { switch_account: 'true', csrf_token: csrfToken, pomerium_redirect_uri: returnTo }
  return html`<div class="actions row">
<div ${ONWARD}>${postButton(SIGN_OUT_PATH, fields, html`<button class="primary">Switch account</button>`)}</div>
<a class="button" href="${ACCOUNT_PATH}">Your account</a>
</div>`
}

import { html } from 'hono/html'
import { ACCOUNT_PATH } from '../../http/own-paths.ts'
import type { User } from '../../identity/user.ts'
import { SIGN_OUT_PATH } from '../../login/sign-out-ticket.ts'
import { accountName } from './format.ts'
import { type Page, postButton } from './layout.ts'

export function confirmSignOutPage(details: {
  user: User | undefined
  target: string | undefined
  csrfToken: string
}): Page {
  const { user, target, csrfToken } = details
  const fields = { csrf_token: csrfToken, pomerium_redirect_uri: target }
  const content = html`<section>
<h1>Do you want to sign out?</h1>
${user && html`<p>You are signed in as <strong>${accountName(user)}</strong>.</p>`}
<p>This ends your session in every app that shares it, and in the scripts that you signed in with it.</p>
<div class="actions row">
${postButton(SIGN_OUT_PATH, fields, html`<button class="primary">Sign out</button>`)}
<a class="button" href="/">Cancel</a>
</div>
</section>`
  return { title: 'Sign out', content }
}

export const signedOutPage = (): Page => ({
  title: 'Signed out',
  content: html`<section>
<h1>You are signed out</h1>
<p>You can close this tab.</p>
<div class="actions"><a class="button" href="${ACCOUNT_PATH}">Sign in again</a></div>
</section>`,
})

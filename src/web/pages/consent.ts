import { html } from 'hono/html'
import { isLocalHost } from '../../common/hosts.ts'
import { DEVICE_PAGE_PATH } from '../../http/oauth-paths.ts'
import { ACCOUNT_PATH } from '../../http/own-paths.ts'
import type { User } from '../../identity/user.ts'
import type { Client } from '../../oauth/clients.ts'
import type { DeviceRequest } from '../../oauth/device-codes.ts'
import type { Resource } from '../../routing/resource.ts'
import { accountName, moment, row, shown } from './format.ts'
import type { Html, Page } from './layout.ts'

interface Consent {
  user: User
  switchHref: string
  actions: Record<'allow' | 'deny', string>
}

const consentPage = (
  title: string,
  { user, switchHref, actions }: Consent,
  details: Html,
  warning: string,
): Page => ({
  title,
  content: html`<section>
<h1>${title}</h1>
<p>It will act as <strong>${accountName(user)}</strong>. <a href="${switchHref}">Use another account</a></p>
<dl class="actions terms">${details}</dl>
<p class="actions notice">${warning}</p>
<div class="actions row">
<form method="post" action="${actions.allow}"><button class="primary">Allow</button></form>
<form method="post" action="${actions.deny}"><button>Deny</button></form>
</div>
<p class="foot soft small">You can revoke this at any time on <a href="${ACCOUNT_PATH}">your account page</a>. Signing out ends it too.</p>
</section>`,
})

export function clientConsentPage(
  consent: Consent & { client: Client; redirectUri: string; resource: Resource },
): Page {
  const { client, resource } = consent
  const { host, hostname } = new URL(consent.redirectUri)
  const isLocal = isLocalHost(hostname)
  const source = client.host
    ? `As described by ${client.host}`
    : 'The client chose this name, and nobody has checked it'
  const details = html`${row('Client', html`<strong><bdi>${shown(client.name)}</bdi></strong><div class="soft small">${source}</div>`)}
${row('Server', html`${resource.route.name && html`<strong>${resource.route.name}</strong><br>`}${resource.url}`)}
${row('Access goes to', html`<strong>${host}</strong>${isLocal && html`<div class="soft small">A program on this computer</div>`}`)}`
  const warning = isLocal
    ? 'Any program on this computer can claim that name. Go on only if you have just connected it to this server.'
    : `Go on only if you have just connected ${hostname} to this server, and you trust it.`
  return consentPage('Let this client use the server?', consent, details, warning)
}

export function deviceConsentPage(
  consent: Consent & { asked: DeviceRequest; host: string | undefined; ownIp: string; nowMs: number },
): Page {
  const { asked, host, ownIp, nowMs } = consent
  const place = asked.ip === ownIp ? 'The same address as this browser' : `This browser is at ${shown(ownIp)}`
  const details = html`${row('Code', html`<strong class="user-code">${asked.userCode}</strong>`)}
${row('Access to', html`<strong>${host ?? 'Every app that you may open'}</strong>`)}
${row('Asked from', html`${shown(asked.ip) || 'An unknown address'}<div class="soft small">${place}</div>`)}
${row('Asked at', moment(asked.askedAtMs, nowMs))}`
  const warning =
    'Go on only if you started this yourself, and your terminal shows this code. Whoever sent you a code or a link would get your access.'
  return consentPage('Sign in another machine?', consent, details, warning)
}

export const codeEntryPage = ({ host, problem }: { host: string; problem?: string }): Page => ({
  title: 'Enter the code',
  content: html`<section>
<h1>Enter the code</h1>
<p class="soft">The machine that is signing in to ${host} shows it.</p>
${problem && html`<p role="alert">${problem}</p>`}
<form class="actions row" action="${DEVICE_PAGE_PATH}">
<input class="grow user-code" name="user_code" aria-label="Code" placeholder="XXXX-XXXX" size="9" maxlength="32" required autofocus autocomplete="off" autocapitalize="characters" spellcheck="false">
<button class="primary">Continue</button>
</form>
</section>`,
})

export function deviceAnsweredPage(verdict: 'allow' | 'deny'): Page {
  const title = verdict === 'allow' ? 'The machine is signed in' : 'The request was denied'
  const next = verdict === 'allow' ? 'It goes on within a few seconds.' : 'The machine got no access.'
  return {
    title,
    content: html`<section><h1>${title}</h1><p>${next} You can close this tab.</p>
<div class="actions"><a class="button" href="${ACCOUNT_PATH}">Your account</a></div></section>`,
  }
}

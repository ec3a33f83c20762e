import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { html } from 'hono/html'
import { ACCOUNT_PATH, WEBAUTHN_PATH } from '../../http/own-paths.ts'
import type { Device } from '../../identity/devices/devices.ts'
import { type Html, type Inline, inline, type Page } from './layout.ts'

export const CREDENTIAL_HEADER = 'x-limen-credential'

/** A challenge is good for one try, so each try after the first fetches its own. */
const CEREMONY = `
const box = document.getElementById('ceremony')
const notice = box.querySelector('[role=alert]')
async function call(query, headers, method) {
  const response = await fetch(box.dataset.url + query, { method, headers: { accept: 'application/json', ...headers } })
  const body = await response.json().catch(() => ({}))
  if (!response.ok) throw new Error(body.description || 'That did not work. Reload the page and try again.')
  return body
}
async function perform(action) {
  if (!SimpleWebAuthnBrowser.browserSupportsWebAuthn()) throw new Error('Devices need HTTPS and a browser with WebAuthn.')
  const challenges = box.dataset.challenges ? JSON.parse(box.dataset.challenges) : await call('', {}, 'GET')
  delete box.dataset.challenges
  const answer = await (action === 'register'
    ? SimpleWebAuthnBrowser.startRegistration({ optionsJSON: challenges.creationOptions })
    : SimpleWebAuthnBrowser.startAuthentication({ optionsJSON: challenges.requestOptions }))
  const headers = { 'x-csrf-token': challenges.csrfToken, '${CREDENTIAL_HEADER}': JSON.stringify(answer) }
  location.assign((await call('&action=' + action, headers, 'POST')).location + location.hash)
}
const HINTS = {
  NotAllowedError: 'The device gave no answer, or the request was cancelled. Try again.',
  InvalidStateError: 'This device is registered already.',
}
for (const button of box.querySelectorAll('button')) {
  button.addEventListener('click', () => {
    notice.textContent = ''
    button.disabled = true
    perform(button.value)
      .catch((error) => { notice.textContent = HINTS[error.name] || error.message })
      .finally(() => { button.disabled = false })
  })
}`

let script: Inline | undefined

export function ceremonyScript(): Inline {
  if (!script) {
    // The package exports no path to its browser bundle.
    const entry = createRequire(import.meta.url).resolve('@simplewebauthn/browser')
    const library = readFileSync(
      entry.replace(/script[\\/]index\.js$/, 'dist/bundle/index.umd.min.js'),
      'utf8',
    )
    script = inline(`${library};${CEREMONY}`)
  }
  return script
}

interface Challenges {
  requestOptions: { allowCredentials?: unknown[] }
}

/** The buttons that `ceremonyScript` drives. */
export function ceremonyButtons(details: {
  type: string
  /** Says which of the browser's sessions gets the device. */
  idpId: string
  target?: string | undefined
  challenges?: Challenges
}): Html {
  const { type, idpId, target, challenges } = details
  const query = new URLSearchParams({
    pomerium_device_type: type,
    pomerium_idp_id: idpId,
    ...(target && { pomerium_redirect_uri: target }),
  })
  const canVerify = !!challenges?.requestOptions.allowCredentials?.length
  return html`<div id="ceremony" data-url="${WEBAUTHN_PATH}?${query}" data-challenges="${challenges && JSON.stringify(challenges)}">
<div class="actions row">
${canVerify && html`<button class="primary" value="authenticate">Verify device</button>`}
<button class="${challenges && !canVerify ? 'primary' : ''}" value="register">Register device</button>
</div>
<noscript><p>Devices need JavaScript. Turn it on, then reload this page.</p></noscript>
<p role="alert"></p>
</div>`
}

export function webauthnPage(details: {
  type: string
  idpId: string
  target: string | undefined
  challenges: Challenges
}): Page {
  const kind =
    details.type === 'enclave_only'
      ? 'the authenticator built into this device, such as Touch ID or Windows Hello'
      : 'a security key, a passkey or the authenticator built into this device'
  const content = html`<section>
<h1>Confirm your device</h1>
<p>${details.target ? html`<strong>${new URL(details.target).host}</strong>` : 'This app'} opens only on devices that you have registered.</p>
<p>Use ${kind}.</p>
${ceremonyButtons(details)}
</section>`
  return { title: 'Confirm your device', content, script: ceremonyScript() }
}

export function deviceEnrolledPage(device: Device | undefined): Page {
  const title = device ? 'Device enrolled' : 'No device yet'
  const content = html`<section>
<h1>${title}</h1>
${
  device
    ? html`<p>If an app needs approved devices, send this device ID to your administrator.</p><p><code>${device.id}</code></p>`
    : html`<p>No device has been enrolled or verified in this session. You can add one from your account.</p>`
}
<div class="actions"><a class="button primary" href="${ACCOUNT_PATH}">Your account</a></div>
</section>`
  return { title, content }
}

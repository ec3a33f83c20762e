import { html } from 'hono/html'
import type { Choice } from '../../login/choice.ts'
import { keepFragment, ONWARD } from './fragment.ts'
import type { Page } from './layout.ts'

export function chooserPage({ options, returnTo }: Choice): Page {
  const button = ({ label, href, wasLast }: Choice['options'][number]) =>
    html`<li><a class="button${wasLast ? ' primary' : ''}" href="${href}">${label}${wasLast && html` <small>Last used</small>`}</a></li>`
  const content = html`<section>
<h1>Choose how to sign in</h1>
<p class="soft">${returnTo ? html`You will go on to <strong>${new URL(returnTo).host}</strong>.` : 'A program on your computer has asked you to sign in.'}</p>
<ul class="actions choices" ${ONWARD}>${options.map(button)}</ul>
</section>`
  // A login inside a frame is the provider's to allow or refuse.
  return { title: 'Sign in', content, script: keepFragment, frameable: true }
}

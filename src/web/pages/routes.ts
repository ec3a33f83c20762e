import { html } from 'hono/html'
import { ACCOUNT_PATH } from '../../http/own-paths.ts'
import { fitting } from './format.ts'
import type { Page } from './layout.ts'

export interface RouteLink {
  id: string
  name: string
  from: string
  path: string
  /** For a tunnel, which no link can open. */
  command: string | undefined
  description: string
  logoUrl: string
}

const LIST_BYTES = 23_000

export function routesPage(routes: RouteLink[]): Page {
  const { items, omitted } = fitting(routes.map(item), LIST_BYTES)
  const content = html`<section>
<h1>Your apps</h1>
${items.length > 0 ? html`<ul class="list">${items}</ul>` : html`<p class="soft">No app is open to you. Ask your administrator for access.</p>`}
${omitted > 0 && html`<p class="foot soft">And ${omitted} more, in the <a href="/.pomerium/api/v1/routes">full list</a>.</p>`}
</section>`
  return { title: 'Your apps', content, navigation: html`<a href="${ACCOUNT_PATH}">Your account</a>` }
}

const item = ({ name, from, path, command, description }: RouteLink) =>
  command
    ? html`<li><strong>${name}</strong>${description && html`<br>${description}`}<div class="soft small">A tunnel. Run this in a terminal:</div><code class="command">${command}</code></li>`
    : html`<li><a href="${from + path}">${name}</a>${description && html`<br>${description}`}<div class="soft small">${from}${path === '/' ? '' : path}</div></li>`

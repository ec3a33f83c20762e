import { html } from 'hono/html'
import { FRAGMENT_PARAM, MAX_FRAGMENT_LENGTH } from '../../login/authorize.ts'
import { type Inline, inline, type Page } from './layout.ts'

const goOn = inline(`
const { href } = document.getElementById('next')
location.replace(href.includes('#') ? href : href + location.hash)`)

/** Only a script can see the fragment, and the provider's login form would lose it. */
const reportFragment = inline(`
const fragment = location.hash.slice(1)
location.replace(fragment && fragment.length <= ${MAX_FRAGMENT_LENGTH}
  ? location.pathname + location.search + '&${FRAGMENT_PARAM}=' + encodeURIComponent(fragment)
  : document.getElementById('next').href)`)

const page = (location: string, script: Inline): Page => ({
  title: 'Signing in',
  head: html`<noscript><meta http-equiv="refresh" content="0; url=${location}"></noscript>`,
  content: html`<section><h1>Signing you in&hellip;</h1><p><a id="next" href="${location}">Continue</a></p></section>`,
  script,
  // A login inside a frame is the provider's to allow or refuse.
  frameable: true,
})

export const forwardPage = (location: string): Page => page(location, goOn)

export const toProviderPage = (location: string): Page => page(location, reportFragment)

// A browser keeps the `#fragment` of a URL through redirects, but drops it at a link or a form. So a page that
// interrupts the way to an app passes it on.

import { raw } from 'hono/html'
import { inline } from './layout.ts'

/** Marks an element whose links and forms lead on to the app. */
export const ONWARD = raw('data-onward')

export const keepFragment = inline(`
for (const link of document.querySelectorAll('[data-onward] a')) link.hash = location.hash
for (const form of document.querySelectorAll('[data-onward] form')) form.action += location.hash`)

// The pages on which a user allows an OAuth client to act for them.

import { isLocalHost } from '../../common/hosts.ts'
import { CLI_CLIENT_ID } from '../../http/oauth-paths.ts'
import { userIdOf } from '../../identity/user.ts'
import { allClientsAt, clientsAt } from '../../login/hosts.ts'
import { otherAccountLink } from '../../login/link.ts'
import { scriptWishes } from '../../login/script-wishes.ts'
import { answerUrl, readAuthorization, redirectUriIn, resourceIn } from '../../oauth/authorization.ts'
import { OAuthError } from '../../oauth/error.ts'
import { required } from '../../oauth/params.ts'
import { ConsentForm, type Person, pageUrl, personAt } from '../consent-form.ts'
import { clientConsentPage, codeEntryPage, deviceAnsweredPage, deviceConsentPage } from '../pages/consent.ts'
import { TO_ACCOUNT } from '../pages/error.ts'
import type { WebRequest } from '../request.ts'
import { redirect } from '../responses.ts'
import type { WebServices } from '../services.ts'
import { DEVICE_LOGIN_OFF, NO_MCP_ROUTE } from './oauth.ts'

const NO_SUCH_CODE =
  'That code is wrong, has expired or was answered already. Check it, or ask for a new one.'

type Handler = (request: WebRequest, services: WebServices) => Promise<Response>

const showingRefusals =
  (handler: Handler): Handler =>
  (request, services) =>
    handler(request, services).catch((error) => {
      if (!(error instanceof OAuthError)) throw error
      const fields = {
        request_id: request.browser.requestId,
        path: request.path,
        code: error.code,
        error: error.message,
      }
      services.log.info(fields, 'an OAuth request was refused')
      const mayHelp = request.method === 'POST' || error.status === 429
      const action = mayHelp ? { label: 'Start again', href: pageUrl(request) } : TO_ACCOUNT
      return request.problem(error.status === 401 ? 400 : error.status, error.message, action)
    })

const accountOf = (request: WebRequest, { user }: Person) => ({
  user,
  switchHref: otherAccountLink(request.site.origin, pageUrl(request)),
})

export const authorize = showingRefusals(async (request, services) => {
  const { site, query } = request
  if (site.mcpRoutes.length === 0) return request.problem(404, NO_MCP_ROUTE)
  const { clients, codes, consentKeys } = await services.oauth()
  const known = clients.recognize(site.origin, required(query, 'client_id'))
  if (!(known instanceof URL)) redirectUriIn(query, known)

  // The login comes first, so that no stranger can have a document fetched or a browser sent on.
  const route = resourceIn(query, site)?.route
  const person = await personAt(request, services, route ?? { clients: clientsAt(services.config, site) })
  if (person instanceof Response) return person
  const client = known instanceof URL ? await clients.describedAt(known, person.user.id) : known
  const redirectUri = redirectUriIn(query, client)
  const answer = (fields: Record<string, string>) => answerUrl(redirectUri, site, query, fields)

  let asked: ReturnType<typeof readAuthorization>
  try {
    asked = readAuthorization(query, site)
  } catch (error) {
    if (!(error instanceof OAuthError)) throw error
    const [href, { host, hostname }] = [
      answer({ error: error.code, error_description: error.message }),
      new URL(redirectUri),
    ]
    // Anyone can register any address, so going there unasked would be an open redirect (RFC 9700, 4.11.2).
    if (isLocalHost(hostname)) return redirect(href, [], 303)
    return request.problem(400, `The client's request is not valid: ${error.message}`, {
      label: `Go back to ${host}`,
      href,
    })
  }

  const { resource, challenge } = asked
  const form = new ConsentForm(request, consentKeys, person, redirectUri + resource.url)
  const { verdict } = form
  if (!verdict) {
    return request.page(
      clientConsentPage({
        ...accountOf(request, person),
        client,
        redirectUri,
        resource,
        actions: form.actions,
      }),
    )
  }
  const event = verdict === 'allow' ? 'consent_given' : 'consent_refused'
  services.sessions.audit(event, person.session, {
    client: client.name,
    resource: resource.url,
    redirect_host: new URL(redirectUri).host,
  })
  if (verdict === 'deny') return redirect(answer({ error: 'access_denied' }), [], 303)
  return redirect(
    answer({ code: codes.issue(person, client, { redirectUri, challenge, resource: resource.url }) }),
    [],
    303,
  )
})

export const device = showingRefusals(async (request, services) => {
  const { site, query, browser } = request
  if (!services.config.programmatic_device_login) return request.problem(404, DEVICE_LOGIN_OFF)
  // Only the code says which route is meant, so at first a session with any of the host's providers will do.
  const guesser = await personAt(request, services, { clients: allClientsAt(services.config, site) })
  if (guesser instanceof Response) return guesser
  const typed = query.get('user_code')
  if (!typed) return request.page(codeEntryPage({ host: site.host }))

  const { deviceCodes, consentKeys } = await services.oauth()
  const noSuchCode = async () =>
    request.method === 'POST' && (await deviceCodes.wasAllowedBy(typed, guesser.session.id))
      ? request.page(deviceAnsweredPage('allow'))
      : request.page(codeEntryPage({ host: site.host, problem: NO_SUCH_CODE }), [], 404)
  const asked = await deviceCodes.find(typed, site.origin, userIdOf(guesser.session))
  if (!asked) return noSuchCode()
  const person = await personAt(
    request,
    services,
    scriptWishes({ query: new URLSearchParams(asked.wishes), site }, services),
  )
  if (person instanceof Response) return person

  const form = new ConsentForm(request, consentKeys, person, asked.id)
  const { verdict } = form
  if (!verdict) {
    const host = site.isDedicatedAuthenticateHost ? undefined : new URL(site.origin).host
    const details = { asked, host, ownIp: browser.ip, actions: form.actions, nowMs: services.clock() }
    return request.page(deviceConsentPage({ ...accountOf(request, person), ...details }))
  }
  const { session, authentication } = person
  if (
    !(await deviceCodes.answer(
      asked,
      verdict === 'allow' ? { sessionId: session.id, authentication } : 'denied',
    ))
  ) {
    return noSuchCode()
  }
  services.sessions.audit(verdict === 'allow' ? 'consent_given' : 'consent_refused', session, {
    client: CLI_CLIENT_ID,
    host: site.host,
    asked_from: asked.ip,
  })
  return request.page(deviceAnsweredPage(verdict))
})

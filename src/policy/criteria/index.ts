import type { Criterion } from '../criterion.ts'
import { clientCertificate, invalidClientCertificate } from './certificate.ts'
import { device } from './device.ts'
import { authenticatedUser, claim, domain, email, groups, serviceAccount, user } from './identity.ts'
import { accept, corsPreflight, httpMethod, httpPath, reject, sourceIp, sourcePrincipal } from './request.ts'
import { date, dayOfWeek, timeOfDay } from './time.ts'

/** Criteria that only somebody who has signed in can meet. */
const LOGIN_CRITERIA = { authenticated_user: authenticatedUser, user, email, domain, groups, claim, device }

export const needsLogin = (name: string): boolean => Object.hasOwn(LOGIN_CRITERIA, name)

export const CRITERIA: ReadonlyMap<string, Criterion> = new Map(
  Object.entries({
    ...LOGIN_CRITERIA,
    service_account: serviceAccount,
    accept,
    reject,
    http_method: httpMethod,
    http_path: httpPath,
    cors_preflight: corsPreflight,
    source_ip: sourceIp,
    source_principal: sourcePrincipal,
    client_certificate: clientCertificate,
    invalid_client_certificate: invalidClientCertificate,
    date,
    day_of_week: dayOfWeek,
    time_of_day: timeOfDay,
  }),
)

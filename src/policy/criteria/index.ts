// The table of criteria, by their names in a policy. To add one, write a `Criterion` (see `../criterion.ts`) in this
// folder: it validates the configured value once, and returns the test to run on each request. Build that test with
// `factTest` if its fact can be missing or doubtful, or else with `named`. A new fact joins `PolicyInput`. Then list
// it below, in `LOGIN_CRITERIA` if it needs a login, and describe it in docs/policy.md.

import type { Criterion } from '../criterion.ts'
import { clientCertificate, invalidClientCertificate } from './certificate.ts'
import { device } from './device.ts'
import {
  authenticatedUser,
  claim,
  domain,
  email,
  groups,
  provider,
  serviceAccount,
  user,
} from './identity.ts'
import {
  accept,
  corsPreflight,
  httpMethod,
  httpPath,
  mcpTool,
  reject,
  sourceIp,
  sourcePrincipal,
} from './request.ts'
import { date, dayOfWeek, timeOfDay } from './time.ts'

/** Criteria that only somebody who has signed in can meet. */
const LOGIN_CRITERIA = {
  authenticated_user: authenticatedUser,
  user,
  provider,
  email,
  domain,
  groups,
  claim,
  device,
}

export const needsLogin = (name: string): boolean => Object.hasOwn(LOGIN_CRITERIA, name)

export const readsCaller = (name: string): boolean => needsLogin(name) || name === 'service_account'

export const readsConnection = (name: string): boolean =>
  ['source_principal', 'client_certificate', 'invalid_client_certificate'].includes(name)

export const CRITERIA: ReadonlyMap<string, Criterion> = new Map(
  Object.entries({
    ...LOGIN_CRITERIA,
    service_account: serviceAccount,
    accept,
    reject,
    http_method: httpMethod,
    http_path: httpPath,
    mcp_tool: mcpTool,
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

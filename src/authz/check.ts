import type { Clock } from '../common/clock.ts'
import { describeError, UnavailableError } from '../common/errors.ts'
import type { Logger } from '../common/log.ts'
import type { Metrics } from '../common/metrics.ts'
import type { Reply } from '../common/refusal.ts'
import { ThrottledError } from '../common/throttle.ts'
import { CLIENT_ADDRESS_HEADER, CONTEXT, type Config, type Route } from '../config/config.ts'
import type { Principal } from '../identity/authenticator.ts'
import { type Credentials, readCredentials } from '../identity/credentials.ts'
import type { Identity } from '../identity/identity.ts'
import type { ProvenDevice } from '../policy/input.ts'
import { type Resolution, resolve } from '../routing/resolve.ts'
import type { RouteTable } from '../routing/table.ts'
import { ClientCertificates } from './client-certificates.ts'
import { DecisionLog, type Outcome } from './decision-log.ts'
import { directReply } from './direct-reply.ts'
import { Forwarding } from './forwarding.ts'
import { answerInProcess, type WebFetch } from './in-process.ts'
import { judge } from './judge.ts'
import { type RefusalPage, Refusals } from './refusals.ts'
import { type HttpCheck, readCheck } from './request.ts'
import { encodeAllow, encodeReply } from './response.ts'

export interface CheckServices {
  config: Config
  table: RouteTable
  identity: Identity
  web: { fetch: WebFetch; refusalPage: RefusalPage }
  clock: Clock
  log: Logger
  metrics: Metrics
}

const NO_DEVICES: readonly ProvenDevice[] = []
const INVALID_BEARER = Symbol('invalid bearer token')

const bare = (status: number): Buffer => encodeReply({ status, headers: [], body: '' })

/** Answers Envoy's Checks under one config. */
export class Checker {
  readonly #services: CheckServices
  readonly #forwarding: Forwarding
  readonly #refusals: Refusals
  readonly #certificates: ClientCertificates
  readonly #decisions: DecisionLog

  constructor(services: CheckServices) {
    this.#services = services
    this.#forwarding = new Forwarding(services)
    this.#refusals = new Refusals(services.identity, services.table, services.web.refusalPage)
    this.#certificates = new ClientCertificates(services.config.mtls)
    this.#decisions = new DecisionLog(services)
  }

  /** Never rejects: an Envoy set to fail open would take an RPC error for an allow. */
  async check(message: Buffer): Promise<Buffer> {
    const startedAt = performance.now()
    let request: HttpCheck | undefined
    let outcome: Outcome
    try {
      request = readCheck(message, this.#services.config)
      outcome = request
        ? await this.#answer(request)
        : { decision: 'deny', status: 403, reasons: ['not-http'], response: bare(403) }
    } catch (error) {
      outcome = await this.#fault(request, error)
    }
    this.#decisions.record(request, outcome, startedAt)
    return outcome.response
  }

  #answer(request: HttpCheck): Outcome | Promise<Outcome> {
    const { table, web, clock } = this.#services
    const nowMs = clock()
    const toHttpService = request.context.get(CONTEXT.internal) === 'true'
    const found = resolve(table, request, nowMs)
    if (found.kind === 'refused') {
      return answered(
        { decision: 'deny', reasons: [found.reason] },
        this.#refusals.refuse(request, found.status),
      )
    }
    if (found.kind === 'route') return this.#authorize(request, found, nowMs)
    if (!toHttpService) {
      return answered({ decision: 'reserved', reasons: [] }, answerInProcess(web.fetch, request, found.path))
    }
    const response = encodeAllow({
      set: [[CLIENT_ADDRESS_HEADER, request.ip]],
      remove: [],
      removeFromQuery: [],
    })
    return { decision: 'reserved', reasons: [], status: 200, response }
  }

  async #authorize(
    request: HttpCheck,
    found: Resolution & { kind: 'route' },
    nowMs: number,
  ): Promise<Outcome> {
    const { identity } = this.#services
    const { route, host, readings } = found
    const credentials = readCredentials(request.headers, identity.cookies)

    let principal: Principal | undefined
    let devices = NO_DEVICES
    let outage: unknown
    try {
      const identified = await this.#identify(request, route, credentials)
      if (identified === INVALID_BEARER) {
        return answered(
          { decision: 'deny', reasons: ['bearer-token-invalid'], route },
          this.#refusals.refuse(request, 403),
        )
      }
      if (identified?.session && readings.some((reading) => reading.route.policy.usesDevices)) {
        devices = await identity.devices.provenIn(identified.session)
      }
      principal = identified
    } catch (error) {
      if (!(error instanceof UnavailableError)) throw error
      // What a stranger may open stays open.
      outage = error
    }

    const clientCertificate = this.#certificates.of(request, nowMs)
    const { decision, reading } = judge(readings, {
      subject: principal?.user,
      devices,
      method: request.method,
      path: request.path,
      headers: request.headers,
      ip: request.ip,
      principal: request.principal,
      clientCertificate,
      nowMs,
    })
    if (outage && decision.kind !== 'allow') throw outage

    const passage = { request, route, host, credentials, principal, clientCertificate, nowMs }
    const { kind, reasons } = decision
    const user = principal?.user
    if (kind === 'allow' && !route.redirect && !route.response) {
      const response = this.#forwarding.response(passage)
      if (response) return { decision: kind, reasons, route, user, status: 200, response }
      const tooLarge = { decision: 'deny', reasons: ['identity-too-large'], route, user } as const
      return answered(tooLarge, this.#refusals.refuse(request, 431))
    }
    const verdict = { decision: kind, reasons, route: reading.route, user }
    switch (decision.kind) {
      case 'allow':
        return answered(verdict, directReply(route, host, request))
      case 'login':
        return answered(verdict, this.#refusals.login(passage, reading.route))
      case 'device':
        return answered(verdict, this.#refusals.device(passage, decision.deviceType))
      case 'deny':
        return answered(verdict, this.#refusals.refuse(request, decision.status, passage))
    }
  }

  #identify(request: HttpCheck, route: Route, credentials: Credentials) {
    const { config, identity } = this.#services
    const format = route.bearer_token_format ?? config.bearer_token_format
    if (format === 'default' || !route.idp || !credentials.bearer || credentials.token) {
      return identity.authenticator.identify(credentials, route.idp?.id)
    }
    const audiences = route.idp_access_token_allowed_audiences ?? config.idp_access_token_allowed_audiences
    return identity.bearerTokens
      .identify(credentials.bearer, { format, idpId: route.idp.id, audiences }, request.ip)
      .then((principal) => principal ?? INVALID_BEARER)
  }

  async #fault(request: HttpCheck | undefined, error: unknown): Promise<Outcome> {
    if (request && error instanceof ThrottledError) {
      const reply = this.#refusals.refuse(request, 429, undefined, error.message)
      return answered({ decision: 'deny', reasons: ['throttled'] }, reply).catch(() =>
        this.#fault(undefined, error),
      )
    }
    this.#decisions.fault(request, describeError(error))
    const reason = error instanceof UnavailableError ? `${error.dependency}-unavailable` : 'internal-error'
    const verdict = { decision: 'error', reasons: [reason] } as const
    const plain = { ...verdict, status: 503, response: bare(503) }
    return request ? answered(verdict, this.#refusals.refuse(request, 503)).catch(() => plain) : plain
  }
}

async function answered(verdict: Omit<Outcome, 'status' | 'response'>, pending: Reply | Promise<Reply>) {
  const reply = await pending
  return { ...verdict, status: reply.status, response: encodeReply(reply) }
}

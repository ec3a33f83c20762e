import {
  type AuthenticationResponseJSON,
  type AuthenticatorTransportFuture,
  generateAuthenticationOptions,
  generateRegistrationOptions,
  type RegistrationResponseJSON,
  verifyAuthenticationResponse,
  verifyRegistrationResponse,
} from '@simplewebauthn/server'
import {
  decodeAttestationObject,
  decodeClientDataJSON,
  isoBase64URL,
  isoCBOR,
} from '@simplewebauthn/server/helpers'
import { getDomain } from 'tldts'
import type { Clock } from '../../common/clock.ts'
import { describeError, UnavailableError } from '../../common/errors.ts'
import { digest, randomId } from '../../crypto/keys.ts'
import type { Session } from '../sessions/session.ts'
import type { Sessions } from '../sessions/sessions.ts'
import { userIdOf } from '../user.ts'
import type { Challenges } from './challenges.ts'
import type { Device, Devices } from './devices.ts'

const MAX_DEVICES_PER_USER = 20
/** WebAuthn's 1,023 bytes, in base64url. */
const MAX_CREDENTIAL_ID_LENGTH = 1364
const ENCLAVE_ONLY = 'enclave_only'
/** For the other formats the library fetches URLs named in the client's certificates. */
const SELF_CONTAINED_FORMATS = ['none', 'packed', 'tpm', 'fido-u2f']
const TRANSPORTS = ['ble', 'cable', 'hybrid', 'internal', 'nfc', 'smart-card', 'usb']

interface Dependencies {
  sessions: Sessions
  devices: Devices
  challenges: Challenges
  clock: Clock
}

export type CeremonyResult = { ok: true } | { ok: false; reason: string }

/** The WebAuthn ceremonies of one session, for one type of device, at one origin. */
export class Ceremony {
  readonly #deps: Dependencies
  readonly #session: Session
  readonly #type: string
  readonly #origin: string
  readonly #rpId: string

  constructor(
    deps: Dependencies,
    { session, type, origin }: { session: Session; type: string; origin: string },
  ) {
    const { hostname } = new URL(origin)
    this.#deps = deps
    this.#session = session
    this.#type = type
    this.#origin = origin
    this.#rpId = getDomain(hostname, { allowPrivateDomains: true }) ?? hostname
  }

  async options() {
    const user = this.#deps.sessions.userOf(this.#session)
    const known = (await this.#devices()).filter((device) => this.#fits(device)).map(descriptor)
    const isEnclaveOnly = this.#type === ENCLAVE_ONLY
    const userVerification = isEnclaveOnly ? 'required' : 'preferred'
    const creationOptions = await generateRegistrationOptions({
      rpName: 'Limen',
      rpID: this.#rpId,
      userID: new TextEncoder().encode(this.#userHandle()),
      userName: user.email || user.id,
      userDisplayName: user.name,
      challenge: this.#deps.challenges.issue(this.#scope()),
      attestationType: isEnclaveOnly ? 'direct' : 'none',
      excludeCredentials: known,
      authenticatorSelection: isEnclaveOnly
        ? { userVerification, authenticatorAttachment: 'platform', residentKey: 'required' }
        : { userVerification, residentKey: 'discouraged' },
    })
    const requestOptions = await generateAuthenticationOptions({
      rpID: this.#rpId,
      challenge: this.#deps.challenges.issue(this.#scope()),
      allowCredentials: known,
      userVerification,
    })
    return { creationOptions, requestOptions }
  }

  register(answer: unknown, label: string): Promise<CeremonyResult> {
    return this.#completeCeremony(answer, async (response: RegistrationResponseJSON) => {
      const { registrationInfo: info } = await verifyRegistrationResponse({
        ...this.#expectations(),
        response: withCheckableAttestation(response),
      })
      if (!info) throw new Error('its attestation is not valid')
      if (info.credential.id.length > MAX_CREDENTIAL_ID_LENGTH) {
        throw new Error('its credential id is too long')
      }
      const transports = (info.credential.transports ?? []).filter((name) => TRANSPORTS.includes(name))
      if (this.#type === ENCLAVE_ONLY) {
        const saysBuiltIn = response.authenticatorAttachment === 'platform' || transports.includes('internal')
        const saysRemovable = response.authenticatorAttachment === 'cross-platform' || info.fmt === 'fido-u2f'
        if (!saysBuiltIn || saysRemovable) {
          throw new Error('this page needs the authenticator built into the device')
        }
        if (info.credentialDeviceType !== 'singleDevice') {
          throw new Error('a synced passkey can leave the device')
        }
      }
      const devices = await this.#devices()
      if (devices.some(({ credentialId }) => credentialId === info.credential.id)) {
        throw new Error('it is registered already')
      }
      if (devices.length >= MAX_DEVICES_PER_USER) {
        throw new Error(`you have reached the limit of ${MAX_DEVICES_PER_USER} devices; remove one first`)
      }
      const { id: userId, email } = this.#deps.sessions.userOf(this.#session)
      const nowMs = this.#deps.clock()
      const device: Device = {
        id: randomId(),
        userId,
        email,
        label,
        transports: [...new Set(transports)],
        type: this.#type,
        rpId: this.#rpId,
        credentialId: info.credential.id,
        publicKey: isoBase64URL.fromBuffer(info.credential.publicKey),
        counter: info.credential.counter,
        approved: false,
        createdAtMs: nowMs,
        lastUsedAtMs: nowMs,
      }
      await this.#deps.devices.add(device)
      return device
    })
  }

  authenticate(answer: unknown): Promise<CeremonyResult> {
    return this.#completeCeremony(answer, async (response: AuthenticationResponseJSON) => {
      const device = (await this.#devices()).find(
        (known) => known.credentialId === response.id && this.#fits(known),
      )
      if (!device) throw new Error(`it is not one of your devices of type ${this.#type}`)
      const { userHandle } = response.response
      if (userHandle && isoBase64URL.toUTF8String(userHandle) !== this.#userHandle()) {
        throw new Error('it names another user')
      }
      const { verified, authenticationInfo } = await verifyAuthenticationResponse({
        ...this.#expectations(),
        response,
        credential: {
          id: device.credentialId,
          publicKey: isoBase64URL.toBuffer(device.publicKey),
          counter: device.counter,
        },
      })
      if (!verified) throw new Error('its signature is not valid')
      if (!(await this.#deps.devices.recordUse(device, authenticationInfo.newCounter))) {
        throw new Error('its signature counter has not moved on')
      }
      return device
    })
  }

  async #completeCeremony<Response extends RegistrationResponseJSON | AuthenticationResponseJSON>(
    answer: unknown,
    verify: (response: Response) => Promise<Device>,
  ): Promise<CeremonyResult> {
    try {
      // The library checks each field that it uses, and a part that is missing ends in a `TypeError`.
      const response = answer as Response
      // WebAuthn 7.1 and 7.2 ask for this check, which the library leaves out.
      const client = decodeClientDataJSON(response.response.clientDataJSON)
      if (client.crossOrigin || 'topOrigin' in client) throw new Error("it was made in another site's frame")
      const device = await verify(response)
      await this.#deps.sessions.update(this.#session.id, (stored) => ({
        ...stored,
        deviceIds: [...new Set([device.id, ...stored.deviceIds])].slice(0, MAX_DEVICES_PER_USER),
      }))
      return { ok: true }
    } catch (error) {
      if (error instanceof UnavailableError) throw error
      if (error instanceof TypeError) return { ok: false, reason: 'its answer is malformed' }
      const reason = describeError(error)
      return {
        ok: false,
        reason: /challenge/i.test(reason) ? 'the challenge is spent or expired' : reason.slice(0, 200),
      }
    }
  }

  #expectations() {
    return {
      expectedOrigin: this.#origin,
      expectedRPID: this.#rpId,
      requireUserVerification: this.#type === ENCLAVE_ONLY,
      expectedChallenge: (challenge: string) =>
        this.#deps.challenges.spend(isoBase64URL.toUTF8String(challenge), this.#scope()),
    }
  }

  /** An authenticator keeps one resident key per handle, so each type needs its own. */
  #userHandle(): string {
    return digest(JSON.stringify([userIdOf(this.#session), this.#type]))
  }

  #scope(): string {
    return digest(JSON.stringify([this.#session.id, this.#type, this.#origin]))
  }

  #devices(): Promise<Device[]> {
    return this.#deps.devices.list(userIdOf(this.#session))
  }

  #fits({ type, rpId }: Device): boolean {
    return type === this.#type && rpId === this.#rpId
  }
}

const descriptor = ({ credentialId, transports }: Device) => ({
  id: credentialId,
  transports: transports as AuthenticatorTransportFuture[],
})

/** An attestation that can't be checked offline counts as none. */
function withCheckableAttestation(registration: RegistrationResponseJSON): RegistrationResponseJSON {
  const attestation = decodeAttestationObject(isoBase64URL.toBuffer(registration.response.attestationObject))
  if (SELF_CONTAINED_FORMATS.includes(attestation.get('fmt'))) return registration
  const bare = new Map<string, Parameters<typeof isoCBOR.encode>[0]>([
    ['fmt', 'none'],
    ['attStmt', new Map()],
    ['authData', attestation.get('authData')],
  ])
  const attestationObject = isoBase64URL.fromBuffer(isoCBOR.encode(bare))
  return { ...registration, response: { ...registration.response, attestationObject } }
}

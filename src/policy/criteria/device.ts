import {
  type Criterion,
  DEVICE_UNAUTHENTICATED,
  DEVICE_UNAUTHORIZED,
  InvalidPolicy,
  NO_SESSION,
  type Result,
  result,
} from '../criterion.ts'
import { fields, textOperand } from '../matchers.ts'

const PASSED = result(true, 'device-ok')
const REFUSED = result(false, DEVICE_UNAUTHORIZED)
const WANTED_TYPE = 'device-type:'

/** The type of device that these reasons ask the user to prove. */
export const wantedDeviceType = (reasons: readonly string[]): string =>
  reasons.find((reason) => reason.startsWith(WANTED_TYPE))?.slice(WANTED_TYPE.length) ?? 'any'

export const device: Criterion = (value) => {
  const options = fields(value, ['type', 'is', 'approved'])
  const type = textOperand(options.get('type') ?? 'any', 'type')
  const id = options.has('is') ? textOperand(options.get('is'), 'is') : undefined
  const approved = options.has('approved') ? String(options.get('approved')) : undefined
  if (approved !== undefined && approved !== 'true' && approved !== 'false') {
    throw new InvalidPolicy('"approved" is not a boolean', 'Write approved: true.')
  }
  const unproven: Result = { holds: false, reasons: [DEVICE_UNAUTHENTICATED, WANTED_TYPE + type] }

  return ({ subject, devices }) => {
    if (!subject) return NO_SESSION
    if (subject.serviceAccount !== undefined) return REFUSED
    const ofType = devices.filter((proven) => proven.type === type)
    if (ofType.length === 0) return unproven
    const acceptable = ofType.some(
      (proven) => (id ?? proven.id) === proven.id && (!approved || approved === String(proven.approved)),
    )
    return acceptable ? PASSED : REFUSED
  }
}

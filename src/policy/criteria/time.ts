import { toList } from '../../common/objects.ts'
import { type Criterion, InvalidPolicy, named } from '../criterion.ts'
import { fields, textOperand } from '../matchers.ts'

const ISO_DATE = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:\d\d)?)?$/i
const CLOCK_TIME = /^(\d{1,2})(?::([0-5]\d))?(?::([0-5]\d))?\s*(am|pm)?$/i
const DAYS = ['sunday', 'monday', 'tuesday', 'wednesday', 'thursday', 'friday', 'saturday']
const DAY_SECONDS = 86_400

/** The `after` and `before` of a criterion, of which at least one must be there. */
function bounds(options: Map<string, unknown>, parse: (text: string) => number) {
  const [after, before] = ['after', 'before'].map((name) =>
    options.has(name) ? parse(textOperand(options.get(name), name).trim()) : undefined,
  )
  if (after === undefined && before === undefined) {
    throw new InvalidPolicy('sets no bound', 'Give it "after", "before" or both.')
  }
  return { after, before }
}

function parseDate(text: string): number {
  const [, day, time = '00:00', zone = 'Z'] = ISO_DATE.exec(text) ?? []
  const ms = Date.parse(`${day}T${time}${zone.toUpperCase()}`)
  // Date.parse rolls February 30 over into March.
  if (Number.isNaN(ms) || !new Date(`${day}T00:00Z`).toISOString().startsWith(`${day}`)) {
    throw new InvalidPolicy(`"${text}" is not a date`, 'Write it as 2030-01-31 or 2030-01-31T09:00:00Z.')
  }
  return ms
}

export function dateRange(value: unknown): { after: number; before: number } {
  const { after = -Infinity, before = Infinity } = bounds(fields(value, ['after', 'before']), parseDate)
  return { after, before }
}

export const date: Criterion = (value) => {
  const { after, before } = dateRange(value)
  return named('date', ({ nowMs }) => nowMs >= after && nowMs < before)
}

function parseDay(text: string): number {
  const day = DAYS.findIndex((name) => text.length >= 3 && name.startsWith(text))
  if (day < 0) throw new InvalidPolicy(`"${text}" is not a day`, 'Write *, mon-fri or mon,wed.')
  return day
}

export const dayOfWeek: Criterion = (value) => {
  const days = new Set<number>()
  const spans = toList(value).flatMap((entry) => textOperand(entry, 'day_of_week').toLowerCase().split(','))
  for (const span of spans) {
    const [, from = '', to = from] = /^([^-]*)(?:-(.*))?$/s.exec(span.trim() === '*' ? 'sun-sat' : span) ?? []
    const last = parseDay(to.trim())
    for (let day = parseDay(from.trim()); day !== last; day = (day + 1) % 7) days.add(day)
    days.add(last)
  }
  return named('day-of-week', ({ nowMs }) => days.has(new Date(nowMs).getUTCDay()))
}

function parseClockTime(text: string): number {
  const [, hours, minutes = 0, seconds = 0, meridiem] = CLOCK_TIME.exec(text) ?? []
  const hour = meridiem ? (Number(hours) % 12) + (meridiem.toLowerCase() === 'pm' ? 12 : 0) : Number(hours)
  const total = hour * 3600 + Number(minutes) * 60 + Number(seconds)
  if (!(total <= DAY_SECONDS) || (meridiem && Number(hours) > 12)) {
    throw new InvalidPolicy(`"${text}" is not a time of day`, 'Write it as "17:30" or "5:30 PM".')
  }
  return total
}

function wallClock(timezone: unknown): (nowMs: number) => number {
  const fix = 'Set timezone to an IANA name, such as Europe/Berlin or UTC.'
  if (typeof timezone !== 'string') throw new InvalidPolicy('has no timezone', fix)
  let format: Intl.DateTimeFormat
  try {
    format = new Intl.DateTimeFormat('en-GB', { timeZone: timezone, timeStyle: 'medium', hourCycle: 'h23' })
  } catch {
    throw new InvalidPolicy(`"${timezone}" is not a time zone`, fix)
  }
  return (nowMs) => parseClockTime(format.format(nowMs))
}

export const timeOfDay: Criterion = (value) => {
  const options = fields(value, ['timezone', 'after', 'before'])
  const secondsIntoDay = wallClock(options.get('timezone'))
  const { after = 0, before = DAY_SECONDS } = bounds(options, parseClockTime)
  return named('time-of-day', ({ nowMs }) => {
    const now = secondsIntoDay(nowMs)
    return after <= before ? now >= after && now < before : now >= after || now < before
  })
}

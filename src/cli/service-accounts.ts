import { SetupError } from '../common/errors.ts'
import { lifetime } from '../config/schema/types.ts'
import { isAccountName, type ServiceAccount } from '../identity/tokens/service-accounts.ts'
import { type AdminOptions, findFirst, withIdentity } from './admin.ts'
import { printListing } from './listing.ts'
import { print, printJson, remark, timestamp, UsageError } from './output.ts'

interface CreateOptions extends AdminOptions {
  group?: string[]
  groups?: string
  expires: string
  description: string
}

const toRow = ({ id, name, groups, description, createdAtMs, expiresAtMs }: ServiceAccount) => ({
  id,
  name,
  groups,
  description,
  created_at: timestamp(createdAtMs),
  expires_at: timestamp(expiresAtMs),
})

export function createAccount(name: string, options: CreateOptions): Promise<void> {
  const lifetimeMs = lifetime.safeParse(options.expires).data
  if (!lifetimeMs) {
    throw new UsageError(
      '--expires is not a duration from 1s to 87600h.',
      'Write it as 720h; there is no "d".',
    )
  }
  if (!isAccountName(name)) {
    throw new UsageError(
      'That is not a usable name.',
      'Use up to 128 letters, digits, ".", "_", "@" and "-".',
    )
  }
  const named = [...(options.group ?? []), ...(options.groups?.split(',') ?? [])]
  const groups = [...new Set(named.map((group) => group.trim()).filter(Boolean))]

  return withIdentity(options, async ({ serviceAccounts }) => {
    const created = await serviceAccounts.create(
      { name, groups, description: options.description },
      lifetimeMs,
    )
    if (!created) {
      throw new SetupError(
        `A service account named ${name} exists already.`,
        'Revoke it first, or choose another name.',
      )
    }
    const row = toRow(created.account)
    if (options.json) return printJson({ ...row, token: created.token })
    remark(`Created ${name}, valid until ${row.expires_at}. Its token is shown only this once:`)
    print(created.token)
  })
}

export const listAccounts = (options: AdminOptions): Promise<void> =>
  withIdentity(options, async ({ serviceAccounts }) => {
    const columns = ['name', 'id', 'groups', 'expires_at', 'description'] as const
    await printListing(serviceAccounts.scan(), { toRow, columns, sortBy: 'name', json: options.json })
  })

export const revokeAccount = (nameOrId: string, options: AdminOptions): Promise<void> =>
  withIdentity(options, async ({ serviceAccounts }) => {
    const account = await findFirst(
      serviceAccounts.scan(),
      ({ id, name }) => nameOrId === id || nameOrId === name,
    )
    if (!account) {
      throw new SetupError('No service account has that name or id.', 'See "limen service-accounts list".')
    }
    await serviceAccounts.revoke(account)
    if (options.json) printJson(toRow(account))
    else print(`Revoked ${account.name}.`)
  })

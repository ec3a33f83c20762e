import { Throttle } from '../common/throttle.ts'
import { Assertions } from './assertions.ts'
import { Authenticator } from './authenticator.ts'
import { BearerTokens } from './bearer.ts'
import type { IdentityContext } from './context.ts'
import { Cookies } from './cookies.ts'
import { Devices } from './devices.ts'
import { ProgrammaticTokens } from './programmatic.ts'
import { Refresher, type RefreshState } from './refresher.ts'
import { ServiceAccounts } from './service-accounts.ts'
import { Sessions } from './sessions.ts'
import { SignIns } from './sign-in.ts'
import { SingleUse } from './single-use.ts'

export type Identity = ReturnType<typeof createIdentity>

/** Everything here belongs to one config. A reload makes it anew, which empties its caches. */
export function createIdentity(context: IdentityContext, refreshState: RefreshState) {
  const cookies = new Cookies(context.settings)
  const sessions = new Sessions(context)
  const refresher = new Refresher(context, sessions, refreshState)
  const programmatic = new ProgrammaticTokens(context, sessions, refresher)
  const serviceAccounts = new ServiceAccounts(context)
  const parts = { cookies, sessions, refresher, programmatic, serviceAccounts }
  return {
    ...parts,
    context,
    authenticator: new Authenticator(context, parts),
    bearerTokens: new BearerTokens(context, new Throttle(context.clock)),
    assertions: new Assertions(context),
    signIns: new SignIns(context, cookies),
    singleUse: new SingleUse(context),
    devices: new Devices(context),
  }
}

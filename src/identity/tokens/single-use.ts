import { MINUTE_MS } from '../../common/clock.ts'
import { digest } from '../../crypto/keys.ts'
import { Collection } from '../../store/collection.ts'
import type { IdentityDependencies } from '../dependencies.ts'

type Kind =
  | 'login-url'
  | 'state'
  | 'code'
  | 'challenge'
  | 'sign-out'
  | 'logout-token'
  | 'oauth-code'
  | 'oauth-code-again'

/** Longer than any of these things is valid, with room for clocks that differ. */
const REMEMBER_MS = 30 * MINUTE_MS

type Dependencies = Pick<IdentityDependencies, 'store' | 'clock'>

/** Makes codes, states and challenges good only once. Nothing is stored when one is issued, only when it is spent. */
export class SingleUse {
  readonly #deps: Dependencies
  readonly #spent: Collection<{ expiresAtMs: number }>

  constructor(deps: Dependencies) {
    this.#deps = deps
    this.#spent = new Collection(deps.store, 'spent', (record) => record.expiresAtMs)
  }

  /** True for the first caller alone, across all replicas. */
  async spend(kind: Kind, id: string): Promise<boolean> {
    // Reading first lets the store's cache answer a replay, with no write.
    if (await this.isSpent(kind, id)) return false
    return this.#spent.create(`${kind}/${digest(id)}`, { expiresAtMs: this.#deps.clock() + REMEMBER_MS })
  }

  /** Only a hint, to refuse early: `spend` has the last word. */
  async isSpent(kind: Kind, id: string): Promise<boolean> {
    return (await this.#spent.get(`${kind}/${digest(id)}`)) !== undefined
  }
}

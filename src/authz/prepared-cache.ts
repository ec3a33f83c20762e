import type { Route } from '../config/config.ts'
import type { User } from '../identity/user.ts'

const MAX_CHARACTERS = 8 * 1024 * 1024
const STRANGER = {}

/**
 * One value for each caller and route. A changed session is a new `User`, and so finds nothing here.
 * When it is full it starts afresh, which costs a signature for each active caller and no bookkeeping per request.
 */
export class PreparedCache<Value> {
  #byUser = new WeakMap<object, Map<Route, Value>>()
  #characters = 0

  get(user: User | undefined, route: Route): Value | undefined {
    return this.#byUser.get(user ?? STRANGER)?.get(route)
  }

  set(user: User | undefined, route: Route, value: Value, characters: number): void {
    this.#characters += characters
    if (this.#characters > MAX_CHARACTERS) {
      this.#byUser = new WeakMap()
      this.#characters = characters
    }
    const byRoute = this.#byUser.get(user ?? STRANGER) ?? new Map<Route, Value>()
    this.#byUser.set(user ?? STRANGER, byRoute.set(route, value))
  }
}

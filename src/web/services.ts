import type { LoginServices } from '../login/login.ts'
import type { OAuth } from '../oauth/oauth.ts'

/** All that the endpoints are given. */
export interface WebServices extends LoginServices {
  isDraining(): boolean
  /** Loads on first use. */
  oauth(): Promise<OAuth>
}

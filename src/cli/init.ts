import { existsSync } from 'node:fs'
import { SetupError } from '../common/errors.ts'
import { replaceFile } from '../common/private-files.ts'
import { PLACEHOLDER } from '../config/idp.ts'
import { newSecret } from '../server/secrets.ts'
import { type ConfigOption, DEFAULT_CONFIG_FILE } from './config-file.ts'
import { print } from './output.ts'

const starter =
  (): string => `# Limen's config. Any setting can also come from the environment, in upper case.
# "limen check" validates it, and a running Limen reloads it when it changes.

# Where Envoy listens. Without a certificate, Limen makes a self-signed one.
address: ":8443"
# certificate_file: /etc/limen/fullchain.pem
# certificate_key_file: /etc/limen/privkey.pem

# Your identity provider: oidc, or a preset such as keycloak, google, azure, okta or github.
# Register this redirect URI there: https://localhost:8443/.pomerium/oauth2/callback
idp_provider: oidc
idp_provider_url: https://idp.example.com
idp_client_id: ${PLACEHOLDER}
idp_client_secret: ${PLACEHOLDER}

# With several hosts, let one sign users in for all. The redirect URI is then its /oauth2/callback.
# authenticate_service_url: https://authenticate.example.com

# Made for this file. Keep them private, and the same on every replica.
shared_secret: ${newSecret()}
cookie_secret: ${newSecret()}

routes:
  - from: https://localhost:8443
    to: http://localhost:3000
    # The app gets a signed X-Pomerium-Jwt-Assertion header that says who the user is.
    pass_identity_headers: true
    policy:
      - allow:
          or:
            - domain:
                is: example.com
`

export function init({
  config: file = DEFAULT_CONFIG_FILE,
  force,
}: ConfigOption & { force?: boolean }): void {
  if (existsSync(file) && !force) {
    throw new SetupError(
      `${file} exists already.`,
      'Name another file with -c, or pass --force to replace it and its secrets.',
    )
  }
  replaceFile(file, starter())
  print(
    `Wrote ${file}. Fill in the idp_ settings and your route, try them with "limen doctor", then run: limen serve -c ${file}`,
  )
}

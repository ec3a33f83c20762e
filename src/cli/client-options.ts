// What the commands that act as a client share.

import { describeError, SetupError } from '../common/errors.ts'
import { decodeText, readFromDisk } from '../config/files.ts'
import { UsageError } from './output.ts'

export interface ClientOptions {
  browser: boolean
  device?: boolean
  caCert?: string
  provider?: string
}

export function urlOf(target: string): URL {
  const url = URL.parse(target.includes('://') ? target : `https://${target}`)
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw new UsageError('That is not the URL of an app.', 'Write it as https://app.example.com.')
  }
  return url
}

export function readText(file: string, flag: string): string {
  try {
    return decodeText(readFromDisk(file))
  } catch (error) {
    throw new SetupError(
      `Cannot read ${file}: ${describeError(error)}.`,
      `Give ${flag} the path of a readable file.`,
    )
  }
}

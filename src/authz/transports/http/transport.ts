// Forward auth: a proxy describes its client's request in an HTTP request of its own, and reads the verdict from the
// response's status. `proxies.ts` has what differs between them, `edits.ts` what an allow looks like, and
// `obstacles.ts` when there can be none.

import type { IncomingMessage } from 'node:http'
import type { Config } from '../../../config/config.ts'
import { requestIdOf } from '../../../http/client.ts'
import { MAX_OWN_BODY_BYTES } from '../../../http/envoy-contract.ts'
import type { Reply } from '../../../http/reply.ts'
import { addressBehindProxy } from '../../../routing/client-address.ts'
import { withoutQuery } from '../../../routing/path.ts'
import type { Answer, Header, HttpRequest } from '../../check.ts'
import { HeaderLines } from '../../header-lines.ts'
import type { Pipeline } from '../../pipeline.ts'
import { bytesOfText, headerText, textOfBytes } from '../../raw-bytes.ts'
import { allowHeaders } from './edits.ts'
import { obstacleTo } from './obstacles.ts'
import { type ProxyContract, proxyAt } from './proxies.ts'

/** `headers` has names and values in turn, as Node takes them. */
export interface ForwardAuthResponse {
  status: number
  headers: string[]
  body: string
}

const plain = (status: number, body: string): Reply => ({
  status,
  headers: [['content-type', 'text/plain; charset=utf-8']],
  body,
})

const NO_PROXY = plain(404, 'Ask at /envoy, /nginx, /caddy or /traefik; see docs/forward-auth.md.\n')
const ASK_AGAIN = plain(403, 'This path is served by a second check; see docs/forward-auth.md.\n')
/** nginx asks again after any refusal, its own too. */
const OVERTAKEN = plain(
  403,
  'The proxy refused this request by a rule of its own, or access changed just now.\n',
)

const NO_TUNNELS = 'A tunnel cannot be opened through this proxy.'

const PAST_ASCII = /[^\0-\x7f]/
const UNPRINTABLE = /[^ -~]/

/** Node gives and takes the bytes of a header as Latin-1. */
const fromWire = (text: string): string =>
  PAST_ASCII.test(text) ? textOfBytes(Buffer.from(text, 'latin1')) : text
const toWire = (name: string, text: string): string =>
  UNPRINTABLE.test(text)
    ? bytesOfText(headerText(name, text))
        .toString('latin1')
        .replace(/[^\t -~\x80-\xff]/g, ' ')
    : text

/** Never fails, and allows only what the pipeline allowed. */
export async function answerForwardAuth(
  pipeline: Pipeline,
  config: Config,
  incoming: IncomingMessage,
): Promise<ForwardAuthResponse> {
  const found = proxyAt(fromWire(incoming.url ?? ''))
  if (!found) return responseOf(NO_PROXY)
  const { proxy, rest } = found
  const sent = headersOf(incoming)
  let answer: Answer
  try {
    const hasBody = sent.get('transfer-encoding') || Number(sent.get('content-length')) > 0
    const { method, host, target } = proxy.original(sent, { method: incoming.method ?? '', rest })
    const request: HttpRequest = {
      method,
      host,
      target,
      path: withoutQuery(target),
      scheme: '',
      headers: sent,
      body: hasBody ? await readBody(incoming) : '',
      ip: addressBehindProxy(sent.get('x-forwarded-for'), config) ?? '',
      requestId: requestIdOf(sent),
      peerId: '',
      certificate: '',
      certificateStatus: undefined,
      routeId: undefined,
      // Serving a step of a login twice would spend it.
      isForHttpService: proxy.asksTwice === 'first',
      isRepeat: proxy.asksTwice === 'second',
      obstacleTo: (edits) =>
        /^connect$/i.test(method) ? NO_TUNNELS : obstacleTo(edits, proxy, sent, config),
    }
    answer = await pipeline.check(request)
  } catch (error) {
    answer = await pipeline.refuseAfter(error)
  }
  if (answer.reply) return refusal(answer.reply, proxy)
  if (answer.decision !== 'allow') return refusal(ASK_AGAIN, proxy)
  if (proxy.asksTwice === 'second') return refusal(OVERTAKEN, proxy)
  return responseOf({ status: 200, headers: allowHeaders(answer.edits, proxy, sent, config), body: '' })
}

const refusal = (reply: Reply, proxy: ProxyContract) =>
  responseOf({ ...reply, status: proxy.statusFor(reply.status) })

function responseOf({
  status,
  headers,
  body,
}: Omit<Reply, 'headers'> & { headers: Header[] }): ForwardAuthResponse {
  const lines = ['content-length', String(Buffer.byteLength(body))]
  for (const [name, value] of headers) if (name !== 'content-length') lines.push(name, toWire(name, value))
  return { status, headers: lines, body }
}

export function headersOf({ rawHeaders }: IncomingMessage): HeaderLines {
  const lines = []
  for (let index = 0; index < rawHeaders.length; index += 2) {
    lines.push({ key: (rawHeaders[index] ?? '').toLowerCase(), value: rawHeaders[index + 1] })
  }
  return new HeaderLines(lines, fromWire)
}

/** Keeps enough for Limen's own paths to tell a body that is too large, and lets the rest go by. */
async function readBody(incoming: IncomingMessage): Promise<Buffer> {
  const chunks: Buffer[] = []
  let length = 0
  for await (const chunk of incoming) {
    if (length <= MAX_OWN_BODY_BYTES) chunks.push(chunk)
    length += chunk.length
  }
  return Buffer.concat(chunks)
}

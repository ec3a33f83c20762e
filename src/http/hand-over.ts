// Many proxies refuse a tunnel to any port but 443, and some do nothing else. So a request in plain HTTP asks for a
// tunnel first, and is otherwise handed to the proxy as it is.

import type { Dispatcher } from 'undici'
import { errorCode } from '../common/errors.ts'

type Handler = Dispatcher.DispatchHandler

const HANDED_OVER = {}

/** Such a reply may be the proxy's own. */
export const wasHandedOver = ({ context }: Dispatcher.ResponseData): boolean => context === HANDED_OVER

/** Nothing of the request has been sent then. A wrong password is not tried twice, as that could lock its account. */
const isTunnelRefused = (error: Error): boolean =>
  /^Proxy response \((?!407)/.test(error.message) || errorCode(error) === 'UND_ERR_PRX_CONN'

const relay = (handler: Handler, overrides: Handler): Handler => ({
  onRequestStart: (...event) => handler.onRequestStart?.(...event),
  onResponseStart: (...event) => handler.onResponseStart?.(...event),
  onResponseData: (...event) => handler.onResponseData?.(...event),
  onResponseEnd: (...event) => handler.onResponseEnd?.(...event),
  onResponseError: (...event) => handler.onResponseError?.(...event),
  ...overrides,
})

function handOver(agent: Dispatcher, request: Dispatcher.DispatchOptions, handler: Handler): void {
  // A proxy that sees the request could answer with keys that have since been replaced.
  const headers = { ...request.headers, 'cache-control': 'no-cache' }
  const onRequestStart: Handler['onRequestStart'] = (controller) =>
    handler.onRequestStart?.(controller, HANDED_OVER)
  agent.dispatch({ ...request, headers }, relay(handler, { onRequestStart }))
}

export const handingOverTo =
  (agent: Dispatcher): Dispatcher.DispatcherComposeInterceptor =>
  (dispatch) =>
  (request, handler) => {
    if (!String(request.origin).startsWith('http:')) return dispatch(request, handler)
    const onResponseError: Handler['onResponseError'] = (controller, error) =>
      isTunnelRefused(error)
        ? handOver(agent, request, handler)
        : handler.onResponseError?.(controller, error)
    return dispatch(request, relay(handler, { onResponseError }))
  }

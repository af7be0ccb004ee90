// One request with its deadline and typed errors, and repeating it.
import { setTimeout } from 'node:timers/promises';

import { ApiError, ConnectionError } from './errors.js';
import { parseJson } from './json.js';

/** Longer than a long-poll or a test ping can take. */
const TIMEOUT_SECONDS = 90;
/** Below the time after which most proxies give up. */
export const WAIT_SECONDS = 25;
const FIRST_DELAY_MS = 100;
const LONGEST_DELAY_MS = 5000;

export type Fetch = (request: Request) => Promise<Response>;

function refusal(response: Response, body: ArrayBuffer): ApiError {
  const wait = Number(response.headers.get('Retry-After')) || 0;
  try {
    const { errors } = JSON.parse(new TextDecoder().decode(body));
    return new ApiError(response.status, Array.isArray(errors) ? errors : [], wait);
  } catch {
    return new ApiError(response.status, [], wait);
  }
}

/** The body is read here too, so that an answer which is cut short is a `ConnectionError`. */
export async function send(fetch: Fetch, request: Request, seconds = TIMEOUT_SECONDS): Promise<Response> {
  const [deadline, signal] = [new AbortController(), request.signal];
  const timer = globalThis.setTimeout(() => deadline.abort(new Error('timed out')), seconds * 1000);
  const abort = () => deadline.abort(signal.reason);
  signal.addEventListener('abort', abort);
  let response, body;
  try {
    signal.throwIfAborted();
    response = await fetch(new Request(request, { signal: deadline.signal, redirect: 'manual' }));
    if (response.ok && response.headers.get('Content-Type')?.startsWith('text/event-stream')) return response;
    body = await response.arrayBuffer();
  } catch (cause) {
    signal.throwIfAborted();
    throw new ConnectionError(`no answer from ${new URL(request.url).origin}`, { cause });
  } finally {
    clearTimeout(timer);
  }
  if (!response.ok) throw refusal(response, body);
  // Something in front of the server has answered, so nothing says that the request was carried out.
  const startsAsJson = new Uint8Array(body)[0] === '{'.charCodeAt(0);
  const isDeleted = request.method === 'DELETE' && response.status === 204;
  if (!startsAsJson && !isDeleted && new URL(request.url).pathname.includes('/v1/')) throw new ApiError(response.status, []);
  return withExactNumbers(response, body);
}

function withExactNumbers(response: Response, body: ArrayBuffer): Response {
  const exact = new Response(response.status === 204 ? null : body, response);
  // openapi-fetch calls `json` only if it knows the length.
  exact.headers.set('Content-Length', String(body.byteLength));
  return Object.assign(exact, { json: async () => parseJson(await exact.text()) });
}

function mayPass(error: unknown): error is ApiError | ConnectionError {
  if (!(error instanceof ApiError)) return error instanceof ConnectionError;
  return error.status >= 500 || error.status === 429 || error.status === 408 || error.code === 'request_timeout';
}

export interface Patience {
  seconds: number;
  signal?: AbortSignal;
  onRetry?: (error: ApiError | ConnectionError) => void;
}

/** `call` must be safe to repeat. */
export async function retrying<T>(call: () => Promise<T>, { seconds, signal, onRetry }: Patience): Promise<T> {
  const deadline = performance.now() + seconds * 1000;
  for (let delay = FIRST_DELAY_MS; ; delay = Math.min(delay * 2, LONGEST_DELAY_MS)) {
    try {
      return await call();
    } catch (error) {
      if (!mayPass(error)) throw error;
      const asked = error instanceof ApiError ? Math.min(error.retryAfterSeconds, 3600) * 1000 : 0;
      const wait = Math.max(asked, delay * (0.5 + Math.random() / 2));
      if (performance.now() + wait > deadline) throw error;
      onRetry?.(error);
      await setTimeout(wait, undefined, { signal });
    }
  }
}

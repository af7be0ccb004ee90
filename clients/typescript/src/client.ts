import { randomUUID } from 'node:crypto';

import createClient, { type Client } from 'openapi-fetch';

import { MissedEventsError } from './errors.js';
import type { Event, ReadOptions } from './events.js';
import { parseJson, stringifyJson } from './json.js';
import type { components, operations, paths } from './schema.js';
import { type Fetch, type Patience, WAIT_SECONDS, retrying, send } from './transport.js';
import { type ConsumeOptions, LEASE_TIMEOUT_SECONDS, Worker } from './worker.js';

type Schemas = components['schemas'];
type Query = NonNullable<operations['list_events']['parameters']['query']>;

export type NewEvent = Omit<Schemas['NewEvent'], 'org' | 'data' | 'entityId'> & { data: object; entityId?: string | number | bigint };
export type Published = Schemas['Published'];
export type EventFilters = Omit<Query, 'order' | 'wait'>;

export interface ClientOptions {
  /** Default: `HOOKLOG_URL`, or `http://127.0.0.1:8080`. */
  url?: string;
  /** Default: `HOOKLOG_TOKEN`. */
  token?: string;
  /** For how long a request is repeated while the server is away or busy; 60 by default. Following never gives up. */
  retrySeconds?: number;
  /** How long one attempt to publish may take; 20 by default. */
  publishTimeoutSeconds?: number;
  /** Hears of each failure that is followed by another try. */
  onRetry?: Patience['onRetry'];
  fetch?: Fetch;
}

export class Hooklog {
  /** Every route of the API, typed. A refusal throws an `ApiError`, and nothing is repeated. */
  readonly api: Client<paths>;
  readonly #patience: Patience;
  /** Gives up on a try that hangs while there is still time for another. */
  readonly #sendBriskly: Fetch;
  readonly #sendLease: Fetch;

  constructor(options: ClientOptions = {}) {
    const { url = process.env.HOOKLOG_URL || 'http://127.0.0.1:8080', token = process.env.HOOKLOG_TOKEN } = options;
    if (!token?.trim()) throw new TypeError('no token; pass one, or set HOOKLOG_TOKEN');
    if (!/^https?:\/\//i.test(url)) throw new TypeError('the URL must start with http:// or https://');
    const headers = { Authorization: `Bearer ${token.trim()}` };
    this.api = createClient({ baseUrl: url, headers, bodySerializer: stringifyJson, fetch: (request) => send(options.fetch ?? fetch, request) });
    this.api.use({ onRequest: ({ params }) => Object.entries(params.path ?? {}).forEach(requireSegment) });
    this.#patience = { seconds: options.retrySeconds ?? 60, onRetry: options.onRetry };
    this.#sendBriskly = (request) => send(options.fetch ?? fetch, request, options.publishTimeoutSeconds ?? 20);
    this.#sendLease = (request) => send(options.fetch ?? fetch, request, LEASE_TIMEOUT_SECONDS);
  }

  /** Resolves once the event is on disk, as one event however often the request had to be sent. */
  async publish(org: string, event: NewEvent): Promise<Published> {
    const request = { params: { path: { org } }, body: withKey(event), fetch: this.#sendBriskly };
    return (await retrying(() => this.api.POST('/v1/org/{org}/events', request), this.#patience)).data!;
  }

  /** The same for up to 1,000 events, all or none. */
  async publishBatch(events: (NewEvent & { org: string })[]): Promise<Published[]> {
    const request = { body: { events: events.map(withKey) }, fetch: this.#sendBriskly };
    return (await retrying(() => this.api.POST('/v1/events', request), this.#patience)).data!.results;
  }

  /** An org's events, oldest first. To resume later, store the `id` of the last one handled, and pass it as `after`. */
  async *events(org: string, options: EventFilters & ReadOptions = {}): AsyncGenerator<Event, void> {
    const { follow, onMissed, signal, ...filters } = options;
    if (follow && filters.until !== undefined) throw new TypeError('`follow` never ends, so it cannot go with `until`');
    const page = (query: Query) =>
      this.api.GET('/v1/org/{org}/events', { params: { path: { org }, query: { ...filters, ...query } }, signal });
    yield* this.#read(page, filters.after, { follow, onMissed, signal });
  }

  /**
   * Leases a hook's undelivered events, hands each to `handler`, and acknowledges it once that has returned. Any number of workers may
   * share a hook. If a handler throws, so does this, and the event comes again next time. It follows unless told otherwise.
   */
  async consume(org: string, hook: string, handler: (event: Event) => unknown, options: ConsumeOptions = {}): Promise<void> {
    const connection = { api: this.api, path: { org, id: hook }, sendBriskly: this.#sendLease, patience: this.#patience };
    await new Worker(connection, handler, options).run();
  }

  async *#read(
    page: (query: Query) => Promise<{ data?: Schemas['EventPage'] }>,
    after: number | undefined,
    { follow, onMissed, signal }: ReadOptions,
  ): AsyncGenerator<Event, void> {
    for (let hasMore = true; hasMore || follow; ) {
      const answer = await this.#untilAborted(() => page({ after, wait: follow ? WAIT_SECONDS : 0 }), { follow, signal });
      if (!answer?.data) return;
      if (answer.data.missed) {
        if (!onMissed) throw new MissedEventsError(after ?? 0);
        await onMissed(after ?? 0);
      }
      for (const event of answer.data.events) {
        if (signal?.aborted) return;
        yield event;
      }
      ({ next: after, hasMore } = answer.data);
    }
  }

  async #untilAborted<T>(call: () => Promise<T>, { follow, signal }: ReadOptions): Promise<T | undefined> {
    try {
      return await retrying(call, { ...this.#patience, ...(follow && { seconds: Infinity }), signal });
    } catch (error) {
      if (signal?.aborted) return undefined;
      throw error;
    }
  }
}

/** Any other would lead to another route: an update without an id would create. */
function requireSegment([name, value]: [string, unknown]): void {
  if (['', '.', '..'].includes(String(value ?? ''))) throw new TypeError(`\`${name}\` cannot be ${JSON.stringify(value)}`);
}

/** A copy, so that each try sends the same content, whatever the caller does to the event meanwhile. */
function withKey(event: NewEvent): Schemas['NewEvent'] {
  return parseJson(stringifyJson({ ...event, idempotencyKey: event.idempotencyKey ?? randomUUID() })) as Schemas['NewEvent'];
}

// One call of `consume`: it leases events, hands them to the handler, and renews their leases meanwhile.
import { setMaxListeners } from 'node:events';
import { setTimeout } from 'node:timers/promises';

import type { Client } from 'openapi-fetch';

import { MissedEventsError } from './errors.js';
import type { Event, ReadOptions } from './events.js';
import type { components, paths } from './schema.js';
import { type Fetch, type Patience, WAIT_SECONDS, retrying } from './transport.js';

type Lease = components['schemas']['Lease'];
type LeaseRequest = components['schemas']['LeaseRequest'];

/** A request about a lease that does not wait for events is repeated after this long. */
export const LEASE_TIMEOUT_SECONDS = 20;
/** How often a worker with some handlers at work asks for events for the others. */
const POLL_MS = 250;
/** So that a renewal can fail, and the next still be in time. */
const RENEWALS_PER_LEASE = 3;
/** A lease began before its answer came, so only this share of it is counted on. */
const SURE_SHARE = 0.8;
const MAX_CONCURRENCY = 1000;

export interface ConsumeOptions extends ReadOptions {
  /** How many events are handled at once; 1 by default. */
  concurrency?: number;
  /** For how long an event stays with a worker that has died; 60 by default. A living one renews its leases. */
  leaseSeconds?: number;
  /** Gets what the handler throws, which then does not end `consume`. The event comes again when its lease and the hook's retry delay are over. */
  onError?: (error: unknown, event: Event) => unknown;
}

export interface Connection {
  api: Client<paths>;
  path: { org: string; id: string };
  /** Gives up after `LEASE_TIMEOUT_SECONDS`. */
  sendBriskly: Fetch;
  patience: Patience;
}

export class Worker {
  readonly #connection: Connection;
  readonly #handler: (event: Event) => unknown;
  readonly #options: ConsumeOptions & { follow: boolean; concurrency: number; leaseSeconds: number };
  /** The ids of the events that this worker holds, each with the time until which that is sure. */
  readonly #held = new Map<number, number>();
  readonly #running = new Set<Promise<void>>();
  /** Aborted once no more events are to be taken. */
  readonly #ending = new AbortController();
  readonly #failures: unknown[] = [];
  #onHandlerEnd = () => {};

  constructor(connection: Connection, handler: (event: Event) => unknown, options: ConsumeOptions) {
    const { follow = true, concurrency = 1, leaseSeconds = 60 } = options;
    if (!Number.isInteger(concurrency) || concurrency < 1 || concurrency > MAX_CONCURRENCY) {
      throw new RangeError(`\`concurrency\` must be a whole number from 1 to ${MAX_CONCURRENCY}`);
    }
    if (!(leaseSeconds >= 1 && leaseSeconds <= 43_200)) throw new RangeError('`leaseSeconds` must be from 1 to 43200');
    this.#connection = connection;
    this.#handler = handler;
    this.#options = { ...options, follow, concurrency, leaseSeconds };
    // In an outage, each handler's acknowledgement listens to it.
    setMaxListeners(0, this.#ending.signal);
  }

  async run(): Promise<void> {
    const { signal } = this.#options;
    if (signal?.aborted) return;
    const end = () => this.#ending.abort();
    signal?.addEventListener('abort', end);
    const renewing = new AbortController();
    const renewer = this.#keepRenewing(renewing.signal);
    await this.#takeEvents().catch((error) => this.#fail(error));
    await Promise.all(this.#running);
    signal?.removeEventListener('abort', end);
    renewing.abort();
    await renewer;
    await this.#release();
    if (this.#failures.length > 0) throw this.#failures[0];
  }

  async #takeEvents(): Promise<void> {
    const { follow, concurrency, onMissed } = this.#options;
    const ending = this.#ending.signal;
    let lastId = 0;
    let waits = false;
    for (let isFirst = true; !ending.aborted; isFirst = false) {
      const wasBusy = this.#running.size > 0;
      const lease = await this.#untilEnding(() => this.#take(waits));
      if (!lease) return;
      if (lease.missed && onMissed) await onMissed(lastId);
      else if (lease.missed && !isFirst) throw new MissedEventsError(lastId);
      else if (lease.missed) process.emitWarning('events of the hook expired before this worker began; pass onMissed to catch up');
      const isIdle = lease.events.length === 0 && !lease.hasMore && !wasBusy;
      if (ending.aborted || (isIdle && !follow)) return;
      // Only an idle worker waits on the server. Another must notice when a handler ends.
      waits = isIdle;
      for (const event of lease.events) {
        lastId = Math.max(lastId, event.id);
        this.#start(event);
      }
      if (this.#running.size === concurrency) await this.#nextHandlerEnd();
      else if (this.#running.size > 0 && lease.events.length === 0) await this.#nextHandlerEnd(POLL_MS);
    }
  }

  /** Takes only what can start at once, so that no event waits here while another worker is free. */
  async #take(waits: boolean): Promise<Lease> {
    const { concurrency, leaseSeconds } = this.#options;
    const request = { limit: concurrency - this.#running.size, seconds: leaseSeconds, wait: waits ? WAIT_SECONDS : 0 };
    // Only a wait is cut short, since the events of an answer that nobody reads stay leased.
    const lease = await this.#lease(request, waits ? this.#ending.signal : undefined);
    // An event may still be handled here, if its lease ran out while the server was away.
    const events = lease.events.filter(({ id }) => !this.#held.has(id));
    for (const { id } of events) this.#held.set(id, this.#sureUntil());
    return { ...lease, events };
  }

  async #lease(body: LeaseRequest, signal?: AbortSignal): Promise<Lease> {
    const { api, path, sendBriskly } = this.#connection;
    const request = { params: { path }, body, signal, ...(!body.wait && { fetch: sendBriskly }) };
    return (await api.POST('/v1/org/{org}/eventHooks/{id}/lease', request)).data!;
  }

  #start(event: Event): void {
    const handling = this.#handle(event)
      .catch((error) => this.#fail(error))
      .finally(() => {
        this.#running.delete(handling);
        this.#onHandlerEnd();
      });
    this.#running.add(handling);
  }

  async #nextHandlerEnd(atMostMs?: number): Promise<void> {
    let timer;
    await new Promise<void>((resolve) => {
      this.#onHandlerEnd = resolve;
      if (atMostMs !== undefined) timer = globalThis.setTimeout(resolve, atMostMs);
    });
    clearTimeout(timer);
  }

  async #handle(event: Event): Promise<void> {
    const { api, path } = this.#connection;
    const { onError } = this.#options;
    const { id } = event;
    const handler = this.#handler;
    try {
      await handler(event);
    } catch (error) {
      if (!onError) throw error;
      await onError(error, event);
      this.#held.delete(id);
      return;
    }
    const acknowledge = () => api.POST('/v1/org/{org}/eventHooks/{id}/ack', { params: { path }, body: { ids: [id] } });
    await this.#untilEnding(acknowledge).finally(() => this.#held.delete(id));
  }

  /** Once the worker is ending, there is only one attempt. */
  async #untilEnding<T>(call: () => Promise<T>): Promise<T | undefined> {
    const { signal } = this.#ending;
    try {
      return await retrying(call, { ...this.#connection.patience, ...(this.#options.follow && { seconds: Infinity }), signal });
    } catch (error) {
      if (signal.aborted) return undefined;
      throw error;
    }
  }

  async #keepRenewing(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        await setTimeout((this.#options.leaseSeconds * 1000) / RENEWALS_PER_LEASE, undefined, { signal });
        await retrying(() => this.#renew(signal), { ...this.#connection.patience, seconds: Infinity, signal });
      } catch (error) {
        if (!signal.aborted) process.emitWarning(`a lease was not renewed: ${error}`);
      }
    }
  }

  async #renew(signal: AbortSignal): Promise<void> {
    if (this.#held.size === 0) return;
    const { events } = await this.#lease({ renew: [...this.#held.keys()], seconds: this.#options.leaseSeconds }, signal);
    for (const { id } of events) if (this.#surelyHolds(id)) this.#held.set(id, this.#sureUntil());
  }

  /** If this fails, the leases run out by themselves. One that may have run out may be another worker's by now. */
  async #release(): Promise<void> {
    const release = [...this.#held.keys()].filter((id) => this.#surelyHolds(id));
    if (release.length > 0) await this.#lease({ release }).catch(() => {});
  }

  #sureUntil(): number {
    return performance.now() + this.#options.leaseSeconds * 1000 * SURE_SHARE;
  }

  #surelyHolds(id: number): boolean {
    return (this.#held.get(id) ?? 0) > performance.now();
  }

  #fail(error: unknown): void {
    this.#failures.push(error);
    this.#ending.abort();
  }
}

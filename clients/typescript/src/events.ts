// Events, as they are read from the server or from a webhook's body.
import type { components } from './schema.js';
import { type Webhook, verifyWebhook } from './verify.js';

export type Event = Omit<components['schemas']['Event'], 'data'> & { data: Record<string, unknown> };

export interface ReadOptions {
  /** At the end, wait for more. */
  follow?: boolean;
  /** Called with the last id that was read, if events have expired unread. Without it, that is a `MissedEventsError`. */
  onMissed?: (after: number) => void | Promise<void>;
  /** Ends the reading, without an error. */
  signal?: AbortSignal;
}

const EVENT_MEMBERS = ['id', 'type', 'createdOn', 'org', 'data'];

/**
 * Verifies as `verifyWebhook` does, and returns the request's events, whether it is a batch or not.
 * Each has the `id` that `consume` gives it, by which to drop repeats. A test ping's is 0.
 * A CloudEvent comes as an event too, without `expiresOn`.
 */
export function verifyEvents(webhook: Webhook): Event[] {
  const content = Object(verifyWebhook(webhook).json());
  // The body tells whether this is a batch, since no signature covers `Hooklog-Event-Count`.
  const isBatch = Object.keys(content).join() === 'events';
  return [isBatch ? content.events : content].flat().map((each) => asEvent(Object(each)));
}

function asEvent(content: Record<string, unknown>): Event {
  const event = 'specversion' in content && 'eventid' in content ? fromCloudEvent(content) : content;
  if (EVENT_MEMBERS.some((name) => event[name] === undefined)) {
    throw new TypeError("the body holds no whole event; set the hook's `body` to `event`, or use verifyWebhook");
  }
  return event as Event;
}

function fromCloudEvent({ eventid, type, time, apiversion, source, org, subject, data }: Record<string, unknown>): Record<string, unknown> {
  const entity = subject === undefined ? {} : { entityId: subject };
  return { id: Number(eventid), type, createdOn: time, apiVersion: apiversion, source, org, ...entity, data };
}

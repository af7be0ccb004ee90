export { LosslessNumber } from 'lossless-json';

export { Hooklog } from './client.js';
export type { ClientOptions, EventFilters, NewEvent, Published } from './client.js';
export { ApiError, ConnectionError, HooklogError, MissedEventsError, VerificationError } from './errors.js';
export { verifyEvents } from './events.js';
export type { Event, ReadOptions } from './events.js';
export { parseJson, stringifyJson } from './json.js';
export type { components, operations, paths } from './schema.js';
export { signWebhook } from './sign.js';
export type { UnsignedWebhook } from './sign.js';
export { verifyWebhook } from './verify.js';
export type { VerifiedWebhook, Webhook } from './verify.js';
export type { ConsumeOptions } from './worker.js';

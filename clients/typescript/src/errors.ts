import type { components } from './schema.js';

type Fault = components['schemas']['Error'];

/** Every error of this library. */
export class HooklogError extends Error {
  override name = this.constructor.name;
}

/** The server, or something in front of it, refused the request. */
export class ApiError extends HooklogError {
  /** `undefined` if the answer was not hooklog's own. Later servers may have further codes. */
  readonly code: Fault['code'] | undefined;
  /** The field at fault, such as `events[17].type`. */
  readonly param: string | undefined;

  constructor(
    readonly status: number,
    readonly errors: Fault[],
    readonly retryAfterSeconds = 0,
  ) {
    super(errors[0]?.message ?? `the server answered HTTP ${status}, and not as hooklog`);
    this.code = errors[0]?.code;
    this.param = errors[0]?.param;
  }
}

/** No answer came. The request may have taken effect all the same. */
export class ConnectionError extends HooklogError {}

/** Events expired before they were read. */
export class MissedEventsError extends HooklogError {
  constructor(readonly after: number) {
    super(`events after ${after} have expired; catch up another way, and pass onMissed to read on`);
  }
}

/** A request is not from the hook. */
export class VerificationError extends HooklogError {}

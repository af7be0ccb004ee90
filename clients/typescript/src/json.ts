// JSON for request bodies. It refuses what `JSON.stringify` would change or drop without a word.

const KEPT_KINDS = ['Object', 'Array', 'String', 'Boolean', 'Null'];

/** What is wrong with a value, after its `toJSON`. `original` is the value before that. */
function faultOf(value: unknown, original: unknown, isInArray: boolean): string | undefined {
  // By its tag, since `instanceof` fails on objects from another realm, as under Jest.
  const kindOf = (of: unknown) => Object.prototype.toString.call(of).slice(8, -1);
  const kind = kindOf(value);
  if (kind === 'Number') return Number.isFinite(Number(value)) ? undefined : String(value);
  if (kind === 'Undefined') return isInArray ? 'undefined in a list' : undefined;
  if (value === null && kindOf(original) === 'Date') return 'an invalid Date';
  // A class may give itself a tag, and still keep its data in members.
  const hasMembers = typeof value === 'object' && !ArrayBuffer.isView(value) && Object.keys(value ?? {}).length > 0;
  if (KEPT_KINDS.includes(kind) || (hasMembers && !['Map', 'Set', 'Error', 'Promise'].includes(kind))) return undefined;
  return `a ${kind}`;
}

export function toJson(body: unknown): string {
  return JSON.stringify(body, function (this: Record<string, unknown>, name: string, value: unknown) {
    const fault = faultOf(value, this[name], Array.isArray(this));
    if (fault) throw new TypeError(`\`${name}\` is ${fault}, which JSON cannot hold; convert it first`);
    return value;
  });
}

import { VerificationError } from './errors.js';
import { parseJson } from './json.js';
import type { components } from './schema.js';
import { verify as verifyBody } from './signatures/body.mjs';
import { verifyDelivery } from './signatures/delivery.mjs';
import { verify as verifyEd25519 } from './signatures/ed25519.mjs';
import { verify as verifyHostbill } from './signatures/hostbill.mjs';
import { verify as verifyStandard } from './signatures/standard.mjs';
import { verify as verifyTimestamped } from './signatures/timestamped.mjs';

type SignedProfile = Exclude<components['schemas']['Profile'], 'slack' | 'discord' | 'teams'>;

export const SIGNATURE_HEADERS: Record<SignedProfile, string> = {
  standard: 'webhook-signature',
  svix: 'webhook-signature',
  cloudevents: 'webhook-signature',
  stripe: 'stripe-signature',
  certn: 'certn-signature',
  github: 'x-hub-signature-256',
  hubject: 'x-hubject-signature',
  openprovider: 'signature',
  hostbill: 'hb-signature',
};

export interface Webhook {
  /** The hook's secret, or with ed25519 its `publicKey`. Give several while you change it. */
  secret: string | string[];
  /** The bytes as they arrived, before any parsing. */
  body: Uint8Array | string;
  headers: Headers | Record<string, string | string[] | undefined>;
  /** Default: `standard`. */
  profile?: SignedProfile;
  /** As on the hook, if it departs from its profile. */
  signatureHeader?: string;
  signaturePrefix?: string | null;
}

export interface VerifiedWebhook {
  /** Signed, and the same each time that the hook sends these events. Remember it to drop repeats, unless the hook sends batches. */
  id: string;
  /** The body, read by `parseJson`. */
  json(): unknown;
}

/** Throws a `VerificationError` unless the hook signed this request; within five minutes, if its profile signs a time. */
export function verifyWebhook({ secret, body, headers, profile = 'standard', signatureHeader, signaturePrefix }: Webhook): VerifiedWebhook {
  const secrets = [secret].flat();
  if (secrets.length === 0 || !secrets.every((each) => each?.replace(/^wh(sec|pk)_/, ''))) throw new TypeError('the secret is empty');
  if (!Object.hasOwn(SIGNATURE_HEADERS, profile)) throw new TypeError(`${profile} is not a profile that signs`);
  if (typeof body !== 'string' && !ArrayBuffer.isView(body)) {
    throw new TypeError('the body must be the raw bytes; take them before any middleware parses them');
  }
  const entries = typeof headers.entries === 'function' ? [...(headers as Headers).entries()] : Object.entries(headers);
  const header = (name: string): string => {
    const value = entries.find(([given]) => given.toLowerCase() === name.toLowerCase())?.[1];
    if (value === undefined) throw new VerificationError(`the request has no ${name} header`);
    return [value].flat().join(',');
  };
  const [bytes, prefix] = [Buffer.from(body), signaturePrefix ?? undefined];
  const signature = header(signatureHeader ?? SIGNATURE_HEADERS[profile]);
  const fits = (key: string): boolean => {
    switch (profile) {
      case 'stripe':
      case 'certn':
        return verifyTimestamped(key, bytes, signature);
      case 'github':
      case 'hubject':
      case 'openprovider':
        return verifyBody(key, bytes, signature, prefix);
      case 'hostbill':
        return verifyHostbill(key, bytes, header('hb-timestamp'), signature, prefix);
      default: {
        const verify = key.startsWith('whpk_') ? verifyEd25519 : verifyStandard;
        return verify(key, bytes, header('webhook-id'), header('webhook-timestamp'), signature);
      }
    }
  };
  const key = secrets.find(fits);
  if (key === undefined) throw new VerificationError('the signature does not fit the body and the secret, or its time is off');
  const json = () => parseJson(bytes.toString());
  if (SIGNATURE_HEADERS[profile] === 'webhook-signature') return { id: header('webhook-id'), json };
  const id = header('hooklog-delivery');
  if (!verifyDelivery(key, signature, id, header('hooklog-delivery-signature'))) {
    throw new VerificationError('the Hooklog-Delivery header is not the one that was signed');
  }
  return { id, json };
}

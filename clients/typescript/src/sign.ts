// Signing as a hook does, for a receiver's own tests.
import { createHmac, createPrivateKey, randomUUID, sign } from 'node:crypto';

import { SIGNATURE_HEADERS, type Webhook } from './verify.js';

/** What comes before the seed in an Ed25519 key in PKCS #8. */
const ED25519_KEY_START = Buffer.from('302e020100300506032b657004220420', 'hex');
const ED25519_SEED_BYTES = 32;

export interface UnsignedWebhook extends Omit<Webhook, 'secret' | 'headers'> {
  /** The hook's secret, also with ed25519. */
  secret: string;
  /** Default: a new one. */
  id?: string;
  /** In Unix seconds. Default: now. */
  timestamp?: number;
}

/** The headers with which `body` passes `verifyWebhook`. */
export function signWebhook(webhook: UnsignedWebhook): Record<string, string> {
  const { secret, body, id = randomUUID(), timestamp = Date.now() / 1000, profile = 'standard', signatureHeader, signaturePrefix } = webhook;
  if (!secret?.replace(/^wh(sec|sk)_/, '')) throw new TypeError('the secret is empty');
  if (secret.startsWith('whpk_')) throw new TypeError("a public key cannot sign; pass the hook's secret");
  if (!Object.hasOwn(SIGNATURE_HEADERS, profile)) throw new TypeError(`${profile} is not a profile that signs`);
  if (typeof body !== 'string' && !ArrayBuffer.isView(body)) throw new TypeError('the body must be the text or the bytes that you will send');
  const seconds = String(Math.floor(timestamp));
  const bodyAfter = (start: string) => Buffer.concat([Buffer.from(start), Buffer.from(body)]);
  const headers: Record<string, string> = { 'content-type': 'application/json', 'hooklog-delivery': id };

  let signature;
  if (SIGNATURE_HEADERS[profile] === 'webhook-signature') {
    signature = standardSignature(secret, bodyAfter(`${id}.${seconds}.`));
    headers['webhook-id'] = id;
    headers['webhook-timestamp'] = seconds;
  } else {
    if (profile === 'stripe' || profile === 'certn') {
      signature = `t=${seconds},v1=${hexHmac(secret, bodyAfter(`${seconds}.`))}`;
    } else if (profile === 'hostbill') {
      signature = (signaturePrefix ?? '') + hexHmac(secret, bodyAfter(seconds));
      headers['hb-timestamp'] = seconds;
    } else {
      signature = (signaturePrefix ?? 'sha256=') + hexHmac(secret, body);
    }
    headers['hooklog-delivery-signature'] = hexHmac(`delivery:${secret}`, `${id}.${signature}`);
  }
  return { ...headers, [(signatureHeader ?? SIGNATURE_HEADERS[profile]).toLowerCase()]: signature };
}

function hexHmac(key: string, signed: Uint8Array | string): string {
  return createHmac('sha256', key).update(signed).digest('hex');
}

function standardSignature(secret: string, signed: Buffer): string {
  const bytes = Buffer.from(secret.replace(/^wh(sec|sk)_/, ''), 'base64');
  if (!secret.startsWith('whsk_')) return `v1,${createHmac('sha256', bytes).update(signed).digest('base64')}`;
  const key = Buffer.concat([ED25519_KEY_START, bytes.subarray(0, ED25519_SEED_BYTES)]);
  return `v1a,${sign(null, signed, createPrivateKey({ key, format: 'der', type: 'pkcs8' })).toString('base64')}`;
}

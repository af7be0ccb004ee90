// From FastAPI's file into hooklog, and from hooklog's file to typed code that reads real deliveries.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';

import { ADMIN_TOKEN, BINARY, ROOT, startReceiver, startServer } from './support.mjs';

const INVOICE = {
  status: 'paid',
  paid_at: '2027-01-02T08:00:00Z',
  customer: { name: 'Acme', parent: { name: 'Acme Group', parent: null } },
  payment: { kind: 'card', last4: '4242' },
  total: { amount: 19.99, currency: 'EUR' },
};

const READER_IN_PYTHON = `
from pathlib import Path

import pydantic

import cents
import money

old = cents.AnyEvent.model_validate_json(Path("cents.body").read_bytes()).root
assert isinstance(old, cents.InvoicePaidEvent) and isinstance(old.data.payment, cents.Card)
amount: int = old.data.cents
new = money.InvoicePaidEvent.model_validate_json(Path("money.body").read_bytes())
assert new.data.customer.parent is not None
print(amount, old.apiVersion, new.data.total.amount, new.apiVersion, new.data.customer.parent.name)
try:
    money.InvoicePaidEvent.model_validate_json(Path("cents.body").read_bytes())
except pydantic.ValidationError as error:
    print(error.errors()[0]["loc"])
`;

/** The deliveries stand in it as literals, so the compiler checks them too. */
const readerInTypeScript = (bodies) => `
import type { components, webhooks } from './cents.js';
import type { components as newer } from './money.js';

export const old: webhooks['invoice.paid']['post']['requestBody']['content']['application/json'] = ${bodies.cents};
export const current: newer['schemas']['AnyEvent'] = ${bodies.money};

export function describe(event: components['schemas']['AnyEvent']): number | string {
  if (event.type === 'invoice.paid') return event.data.cents;
  return event.type === 'customer.created' ? event.data.name : event.type;
}

// @ts-expect-error: this version has no total.
export const absent = old.data.total;
`;

test('FastAPI in, and typed Python and TypeScript out', async (t) => {
  const server = await startServer(t, ['--public-catalog']);
  const receiver = await startReceiver(t);
  const cwd = await mkdtemp(join(tmpdir(), 'hooklog-catalogue-'));
  t.after(() => rm(cwd, { recursive: true }));
  const save = (name, content) => writeFile(join(cwd, name), content);
  const env = { PATH: process.env.PATH, HOOKLOG_URL: server.url, HOOKLOG_TOKEN: ADMIN_TOKEN };
  const run = (program, ...args) =>
    promisify(execFile)(program, args, { cwd, env }).catch((error) => assert.fail(`${error.message}\n${error.stdout}`));
  const tool = (name) => join(import.meta.dirname, 'node_modules/.bin', name);

  const importApp = async (...flags) => {
    await save('app.json', (await run('python3', join(import.meta.dirname, 'fastapi_app.py'), ...flags)).stdout);
    const { stdout, stderr } = await run(BINARY, 'types', 'import', 'app.json', '--json');
    assert.doesNotMatch(stderr, /warning/);
    return stdout.trim().split('\n').map((line) => JSON.parse(line).result);
  };
  assert.deepEqual(await importApp(), ['created', 'created']);
  assert.deepEqual(await importApp('--money'), ['unchanged', 'updated']);

  const bodies = {};
  for (const [name, apiVersion] of [['cents', '1.0.0'], ['money', '2027-01-01']]) {
    const hook = await server.addHook({ destination: receiver.url, eventTypes: ['invoice.paid'], apiVersion });
    await server.call('org/acme/events', { type: 'invoice.paid', apiVersion: '2027-01-01', data: INVOICE });
    bodies[name] = (await receiver.next()).body;
    await server.call(hook.path, undefined, 'DELETE');
    await save(`${name}.body`, bodies[name]);
    await save(`${name}.json`, await (await fetch(`${server.url}/catalog/openapi.json?apiVersion=${apiVersion}`)).text());
  }
  const names = Object.keys(bodies);

  await t.test('the files are valid OpenAPI', () => run('openapi-spec-validator', ...names.map((name) => `${name}.json`)));

  await t.test('datamodel-code-generator and mypy', async () => {
    const options = ['--input-file-type', 'openapi', '--output-model-type', 'pydantic_v2.BaseModel', '--use-annotated', '--formatters', 'builtin'];
    await Promise.all(names.map((name) => run('datamodel-codegen', '--input', `${name}.json`, '--output', `${name}.py`, ...options)));
    await save('reader.py', READER_IN_PYTHON);
    await run('mypy', '--strict', '--cache-dir', join(ROOT, 'target/mypy-catalogue'), 'reader.py');
    assert.equal((await run('python3', 'reader.py')).stdout, "1999 1.0.0 19.99 2027-01-01 Acme Group\n('data', 'total')\n");
  });

  await t.test('openapi-typescript and tsc', async () => {
    await Promise.all(names.map((name) => run(tool('openapi-typescript'), `${name}.json`, '--output', `${name}.ts`)));
    await save('reader.ts', readerInTypeScript(bodies));
    await run(tool('tsc'), '--strict', '--noEmit', '--module', 'nodenext', '--lib', 'es2022', 'reader.ts');
  });
});

// The real binary and a real receiver, for tests written with node:test.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { buffer } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';

export const ROOT = resolve(import.meta.dirname, '../..');
export const BINARY = process.env.HOOKLOG_BINARY ?? join(process.env.CARGO_TARGET_DIR ?? join(ROOT, 'target'), 'debug/hooklog');
export const ADMIN_TOKEN = 'the-admin-token-of-the-tests';

/** Waits until `probe` gives something. */
export async function waitFor(what, probe) {
  const deadline = Date.now() + 60_000;
  for (;;) {
    const found = await probe();
    if (found) return found;
    assert.ok(Date.now() < deadline, `gave up waiting for ${what}`);
    await setTimeout(20);
  }
}

/** Starts a program that ends with the test, and returns the first match of `pattern` in its output. */
export async function launch(t, [program, ...args], pattern, { from = 'stdout', env = {} } = {}) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'pipe'] });
  const ended = once(child, 'exit');
  t.after(async () => {
    child.kill();
    await ended;
  });
  let errors = '';
  child.stderr.on('data', (text) => (errors += text));
  for await (const line of createInterface(child[from])) {
    const match = pattern.exec(line);
    if (match) {
      child[from].resume();
      return match[1];
    }
  }
  throw new Error(`${program} ended early: ${errors}`);
}

/** A server with the type `order.paid` and the org `acme`, which has enabled it. */
export async function startServer(t) {
  const folder = await mkdtemp(join(tmpdir(), 'hooklog-'));
  const flags = ['--listen', '127.0.0.1:0', '--data-dir', folder, '--allow-destinations', '127.0.0.1'];
  const url = await launch(t, [BINARY, 'serve', ...flags, '--admin-token', ADMIN_TOKEN], /^listening on (.*)/);
  t.after(() => rm(folder, { recursive: true }));
  const call = async (path, body, method = body === undefined ? 'GET' : 'POST') => {
    const headers = { Authorization: `Bearer ${ADMIN_TOKEN}` };
    const answer = await fetch(`${url}/v1/${path}`, { method, headers, body: JSON.stringify(body) });
    const text = await answer.text();
    assert.ok(answer.ok, text);
    return text && JSON.parse(text);
  };
  await call('eventTypes', { name: 'order.paid' });
  await call('orgs', { id: 'acme', eventTypes: ['order.*'] });
  return {
    url,
    call,
    publish: (data, type = 'order.paid') => call('org/acme/events', { type, data }),
    async addHook(settings) {
      const { eventHook } = await call('org/acme/eventHooks', { eventTypes: ['order.*'], ...settings });
      return { ...eventHook, path: `org/acme/eventHooks/${eventHook.id}` };
    },
  };
}

/** `answer` gives a status, or a status and a body. If it throws, the answer is 400. */
export async function startReceiver(t, answer = () => 200) {
  const requests = [];
  const server = createServer(async (incoming, response) => {
    const request = { headers: incoming.headers, body: await buffer(incoming) };
    const [status, body] = [await (async () => answer(request))().catch((error) => [400, error.message])].flat();
    requests.push({ ...request, status });
    response.writeHead(status).end(body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  let taken = 0;
  return {
    url: `http://127.0.0.1:${server.address().port}/hook`,
    async next() {
      await waitFor('a request', () => requests.length > taken);
      return requests[taken++];
    },
  };
}

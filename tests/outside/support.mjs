// The real binary and a real receiver, for tests written with node:test.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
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

/** Starts a program that ends with the test. `next` gives the next match of a pattern in its output. */
export function run(t, [program, ...args], { from = 'stdout', env = {}, cwd } = {}) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, cwd, stdio: ['ignore', 'pipe', 'pipe'] });
  const [ended, lines] = [once(child, 'close'), []];
  let [errors, hasEnded] = ['', false];
  ended.then(() => (hasEnded = true));
  child.stderr.on('data', (text) => (errors += text));
  createInterface(child[from]).on('line', (line) => lines.push(line));
  const end = async (signal) => {
    child.kill(signal);
    await ended;
  };
  t.after(() => end('SIGTERM'));
  const next = (pattern) =>
    waitFor(`${program} to print ${pattern}`, () => {
      while (lines.length > 0) {
        const match = pattern.exec(lines.shift());
        if (match) return match;
      }
      assert.ok(!hasEnded, `${program} ended early: ${errors}`);
    });
  return { next, kill: () => end('SIGKILL'), signal: (name) => child.kill(name) };
}

/** The same, for the first match's first group. */
export async function launch(t, command, pattern, options) {
  return (await run(t, command, options).next(pattern))[1];
}

/** Starts the demo, and reads the file in which it leaves its links and its token when it has no terminal. */
export async function startDemo(t) {
  const file = await launch(t, [BINARY, 'serve', '--demo', '--listen', '127.0.0.1:0'], /sign-in link is in (.+)/);
  const guide = await readFile(file, 'utf8');
  const [link, company] = guide.match(/http:\S+/g);
  const [, url, token] = /HOOKLOG_URL=(\S+) HOOKLOG_TOKEN=(\S+)/.exec(guide);
  return { link, company, url, token };
}

/** A server with the type `order.paid` and the org `acme`, which has enabled it. */
export async function startServer(t, extraFlags = []) {
  const folder = await mkdtemp(join(tmpdir(), 'hooklog-'));
  const flags = ['--data-dir', folder, '--allow-destinations', '127.0.0.1', '--admin-token', ADMIN_TOKEN, ...extraFlags];
  let running;
  const start = async (address) => {
    running = run(t, [BINARY, 'serve', '--listen', address, ...flags]);
    return (await running.next(/^listening on (.*)/))[1];
  };
  const url = await start('127.0.0.1:0');
  t.after(() => running.kill().then(() => rm(folder, { recursive: true })));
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
    kill: () => running.kill(),
    signal: (name) => running.signal(name),
    /** Again, on the same port. */
    start: () => start(new URL(url).host),
    publish: (data, type = 'order.paid') => call('org/acme/events', { type, data }),
    async addHook(settings) {
      const { eventHook } = await call('org/acme/eventHooks', { eventTypes: ['order.*'], ...settings });
      return { ...eventHook, path: `org/acme/eventHooks/${eventHook.id}` };
    },
  };
}

/** `answer` gives a status, or a status, a body and perhaps headers. If it throws, the answer is 400. */
export async function startReceiver(t, answer = () => 200) {
  const requests = [];
  const server = createServer(async (incoming, response) => {
    const request = { headers: incoming.headers, body: await buffer(incoming) };
    const [status, body, headers] = [await (async () => answer(request))().catch((error) => [400, error.message])].flat();
    requests.push({ ...request, status });
    response.writeHead(status, headers).end(body);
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

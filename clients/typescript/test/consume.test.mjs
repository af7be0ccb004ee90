// Workers that share a hook, against the real server.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { test } from 'node:test';
import { setTimeout } from 'node:timers/promises';

import { ADMIN_TOKEN, startServer, waitFor } from '../../../tests/outside/support.mjs';
import { Hooklog, MissedEventsError } from '../dist/index.js';

const upTo = (last) => Array.from({ length: last }, (_, index) => index + 1);

/** A pull hook with the events 1 to `count`, of five entities. `consume` starts a worker, which ends on `stop`. */
async function backlog(t, count, settings = {}) {
  const server = await startServer(t);
  const hook = await server.addHook({ hookType: 'pull', retry: { delays: [] }, ...settings });
  await server.call('events', { events: upTo(count).map((id) => ({ org: 'acme', type: 'order.paid', entityId: id % 5, data: {} })) });
  const stopping = new AbortController();
  t.after(() => stopping.abort());
  const undelivered = async () => (await server.call(`${hook.path}/undelivered`)).events.map(({ id }) => id);
  return {
    server,
    path: hook.path,
    undelivered,
    drained: () => waitFor('the acknowledgements', async () => (await undelivered()).length === 0),
    lease: async () => (await server.call(`${hook.path}/lease`, {})).events.map(({ id }) => id),
    stop: () => stopping.abort(),
    consume: (handler, options = {}) =>
      new Hooklog({ url: server.url, token: ADMIN_TOKEN }).consume('acme', hook.id, handler, { signal: stopping.signal, ...options }),
  };
}

test('three workers share a hook, handle each event once, and keep the order of each entity', async (t) => {
  const hook = await backlog(t, 60, { orderBy: 'entityId' });
  const handled = [];
  const started = new Set();
  const work = (worker) => async (event) => {
    started.add(worker);
    await waitFor('all three to be at work', () => started.size === 3);
    handled.push(event.id);
  };
  const workers = upTo(3).map((worker) => hook.consume(work(worker), { concurrency: 2 }));
  await hook.drained();
  hook.stop();
  await Promise.all(workers);
  const byEntity = (ids) => ids.toSorted((a, b) => (a % 5) - (b % 5));
  assert.deepEqual(byEntity(handled), byEntity(upTo(60)));
});

test('a worker takes only what it can handle, keeps that past the end of a lease, and finishes it when stopped', async (t) => {
  const hook = await backlog(t, 3);
  const started = [];
  let mayEnd = false;
  const handler = (event) => started.push(event.id) && waitFor('leave to end', () => mayEnd);
  const consuming = hook.consume(handler, { concurrency: 2, leaseSeconds: 2 });
  await waitFor('two handlers', () => started.length === 2);
  hook.stop();
  await setTimeout(2500);
  assert.deepEqual(await hook.lease(), [3]);
  mayEnd = true;
  await consuming;
  assert.deepEqual([started, await hook.undelivered()], [[1, 2], [3]]);
});

test('with onError, an event that failed comes again and holds back no other', async (t) => {
  const hook = await backlog(t, 3);
  const tries = [];
  const errors = [];
  const handler = (event) => assert.notEqual(tries.push(event.id), 1);
  const consuming = hook.consume(handler, { leaseSeconds: 2, onError: (error, event) => errors.push([error.name, event.id]) });
  await hook.drained();
  hook.stop();
  await consuming;
  assert.deepEqual([tries, errors], [[1, 2, 3, 1], [['AssertionError', 1]]]);
});

test('without it, the other handlers finish, and the event is free at once', async (t) => {
  const hook = await backlog(t, 3);
  const handler = (event) => (event.id === 1 ? assert.fail() : setTimeout(200));
  await assert.rejects(hook.consume(handler, { concurrency: 2 }), assert.AssertionError);
  assert.deepEqual([await hook.undelivered(), await hook.lease()], [[1, 3], [1, 3]]);
  for (const options of [{ concurrency: 0 }, { concurrency: 1.5 }, { leaseSeconds: NaN }]) {
    await assert.rejects(hook.consume(handler, options), RangeError);
  }
});

test('one worker hears of events that expired, even if none was running', async (t) => {
  const { server, consume } = await backlog(t, 1);
  await consume(() => {}, { follow: false });
  await server.call('orgs/acme', { retentionSeconds: 1 });
  const expireOne = async () => {
    const { id } = await server.publish({});
    await waitFor('the expiry', async () => (await server.call(`org/acme/events?after=${id - 1}`)).missed);
  };
  await expireOne();
  const missed = [];
  for (const worker of upTo(2)) await consume(assert.fail, { follow: false, onMissed: () => missed.push(worker) });
  assert.deepEqual(missed, [1]);

  await server.call('orgs/acme', { retentionSeconds: null });
  await server.publish({});
  await server.call('orgs/acme', { retentionSeconds: 1 });
  await assert.rejects(consume(expireOne), MissedEventsError);
});

test('it takes what a hook that was just disabled is still sending', async (t) => {
  const silent = createServer((socket) => socket.resume()).listen(0, '127.0.0.1');
  t.after(() => silent.close());
  await once(silent, 'listening');
  const request = once(silent, 'connection');
  // The request outlasts the time for which one lease waits for it.
  const hook = await backlog(t, 1, { hookType: 'webhook', destination: `http://127.0.0.1:${silent.address().port}/`, timeoutSeconds: 3 });
  await request;
  await hook.server.call(hook.path, { status: 'disabled' });
  const handled = [];
  await hook.consume(({ id }) => handled.push(id), { follow: false });
  assert.deepEqual(handled, [1]);
});

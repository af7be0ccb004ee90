// The client against the real server.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { ADMIN_TOKEN, startReceiver, startServer, waitFor } from '../../../tests/outside/support.mjs';
import { ApiError, ConnectionError, Hooklog, LosslessNumber, MissedEventsError, VerificationError, parseJson, signWebhook, verifyEvents, verifyWebhook } from '../dist/index.js';

const paid = (total) => ({ type: 'order.paid', data: { total } });

async function connect(t, options = {}) {
  const server = await startServer(t);
  return [new Hooklog({ url: server.url, token: ADMIN_TOKEN, ...options }), server];
}

async function ids(events) {
  const all = [];
  for await (const event of events) all.push(event.id);
  return all;
}

test('a publish whose answer is lost gives one event', async (t) => {
  let tries = 0;
  const forgetful = async (request) => {
    const answer = await fetch(request);
    if (request.method === 'POST' && ++tries % 2 === 1) throw new Error('the connection broke');
    return answer;
  };
  const [hooklog] = await connect(t, { fetch: forgetful });
  assert.deepEqual(await hooklog.publish('acme', paid(1)), { result: 'duplicate', id: 1 });
  await hooklog.publishBatch([1, 1].map((total) => ({ org: 'acme', ...paid(total) })));
  assert.deepEqual([await ids(hooklog.events('acme', { limit: 2 })), tries], [[1, 2, 3], 4]);
});

test('a publish that hangs is repeated', async (t) => {
  const [hooklog, server] = await connect(t, { publishTimeoutSeconds: 1, onRetry: () => server.signal('SIGCONT') });
  server.signal('SIGSTOP');
  const published = await hooklog.publish('acme', paid(1)).finally(() => server.signal('SIGCONT'));
  assert.equal(published.id, 1);
});

test('a refusal is typed and not repeated, and an outage ends in a ConnectionError', async (t) => {
  const retries = [];
  const [hooklog, server] = await connect(t, { retrySeconds: 0.5, onRetry: (error) => retries.push(error) });
  await assert.rejects(hooklog.publish('acme', { type: 'order.payd', data: {} }), (error) => {
    assert.deepEqual([error instanceof ApiError, error.status, error.code, error.param], [true, 400, 'unknown_event_type', 'type']);
    return retries.length === 0;
  });
  await hooklog.api.POST('/v1/orgs', { body: { id: 'auth0|a+b' } });
  await hooklog.api.DELETE('/v1/orgs/{id}', { params: { path: { id: 'auth0|a+b' } } });
  await assert.rejects(hooklog.api.POST('/v1/orgs/{id}', { params: { path: { id: '' } }, body: {} }), TypeError);
  await assert.rejects(hooklog.events('acme', { follow: true, until: '2020-01-01' }).next(), TypeError);
  await server.kill();
  await assert.rejects(hooklog.publish('acme', paid(1)), ConnectionError);
  assert.ok(retries.length > 1);
});

test('what JSON would change is refused before anything is sent', async (t) => {
  const [hooklog] = await connect(t);
  const changed = [NaN, -Infinity, new Map([[1, 2]]), new Set([1]), /a/, new Error('a'), Promise.resolve(), () => 1, Symbol('a')];
  for (const total of [...changed, new Date('never'), new Uint8Array(1), [undefined]]) {
    await assert.rejects(hooklog.publish('acme', paid(total)), /which JSON cannot hold/);
    await assert.rejects(hooklog.api.POST('/v1/events', { body: { events: [{ org: 'acme', ...paid(total) }] } }), /which JSON cannot hold/);
  }
  const kept = { at: new Date(0), absent: undefined, bare: Object.create(null), of: new (class Order { id = 1; })() };
  assert.equal((await hooklog.publish('acme', paid(kept))).id, 1);
  assert.deepEqual((await hooklog.events('acme').next()).value.data.total, { at: '1970-01-01T00:00:00.000Z', bare: {}, of: { id: 1 } });
});

test('numbers keep their value when read, verified and published again', async (t) => {
  const [hooklog, server] = await connect(t);
  const receiver = await startReceiver(t);
  const exact = [9007199254740993n, -(10n ** 30n) - 1n, new LosslessNumber('1.123456789012345678'), new LosslessNumber('1e-400')];
  const data = { exact, plain: [7, 19.99, 6.022e23], lookalike: { isLosslessNumber: true, value: '1' } };
  await hooklog.publish('acme', { type: 'order.paid', entityId: exact[0], data });
  const { value: pulled } = await hooklog.events('acme', { follow: true }).next();
  const { secret } = await server.addHook({ destination: receiver.url });
  await hooklog.publish('acme', { type: pulled.type, entityId: pulled.entityId, data: pulled.data });
  const pushed = verifyWebhook({ secret, ...(await receiver.next()) }).json();
  assert.deepEqual([pulled.data, pushed.data, pushed.entityId], [data, data, exact[0]]);
  exact.forEach((number) => assert.deepEqual(parseJson(`{"a": 1, "a": ${number}}`), { a: number }));
});

test('an answer that is not the server\'s is no success', async (t) => {
  for (const answer of [202, 204, [200, '<html>Sign in</html>']]) {
    const { url } = await startReceiver(t, () => answer);
    const hooklog = new Hooklog({ url, token: ADMIN_TOKEN });
    await assert.rejects(hooklog.publish('acme', paid(1)), /not as hooklog/);
    await assert.rejects(ids(hooklog.events('acme')), /not as hooklog/);
  }
});

test('events that expired unread are an error, unless that is handled', async (t) => {
  const [hooklog, server] = await connect(t);
  await hooklog.publish('acme', paid(1));
  await server.call('orgs/acme', { retentionSeconds: 1 });
  await hooklog.publish('acme', paid(2));
  await server.call('orgs/acme', { retentionSeconds: null });
  await hooklog.publish('acme', paid(3));
  await waitFor('the expiry', async () => (await server.call('org/acme/events?after=1')).missed);
  await assert.rejects(ids(hooklog.events('acme', { after: 1 })), MissedEventsError);
  const missed = [];
  assert.deepEqual([await ids(hooklog.events('acme', { after: 1, onMissed: (after) => missed.push(after) })), missed], [[3], [1]]);
});

test('a consumer acknowledges only what its handler took, and ends on its signal', async (t) => {
  const [hooklog, server] = await connect(t);
  const [hook, handled, stop] = [await server.addHook({ hookType: 'pull' }), [], new AbortController()];
  await hooklog.publishBatch([1, 2, 3].map((total) => ({ org: 'acme', ...paid(total) })));
  await assert.rejects(hooklog.consume('acme', hook.id, (event) => assert.notEqual(event.id, 2)), assert.AssertionError);
  const consuming = hooklog.consume('acme', hook.id, (event) => handled.push(event.id), { signal: stop.signal });
  await waitFor('two events', () => handled.length === 2);
  await server.kill();
  await server.start();
  const last = await hooklog.publish('acme', paid(4));
  await waitFor('the acknowledgements', async () => (await server.call(`${hook.path}/undelivered`)).events.length === 0);
  stop.abort();
  await consuming;
  assert.deepEqual(handled, [2, 3, last.id]);
});

test('a delivery verifies in every profile that signs, and a spoiled one in none', async (t) => {
  const [server, receiver] = [await startServer(t), await startReceiver(t)];
  const { Profile } = (await (await fetch(`${server.url}/openapi.json`)).json()).components.schemas;
  const signed = Profile.enum.filter((profile) => !['slack', 'discord', 'teams'].includes(profile));
  const departures = [{ signing: 'ed25519' }, { profile: 'github', signatureHeader: 'X-Sig', signaturePrefix: '' }];
  for (const settings of [...signed.map((profile) => ({ profile })), ...departures]) {
    const hook = await server.addHook({ destination: receiver.url, ...settings });
    const ping = async (invalid) => {
      await server.call(`${hook.path}/test`, { invalid });
      return { ...settings, secret: hook.publicKey ?? hook.secret, ...(await receiver.next()) };
    };
    const [genuine, forged] = [await ping('none'), await ping('signature')];
    const delivery = genuine.headers['hooklog-delivery'];
    assert.equal(verifyWebhook(genuine).id, delivery);
    // The profiles that sign a time put it in different headers.
    const timestamp = Object.values(genuine.headers).map((value) => /^(?:t=)?(\d{10})(?:,|$)/.exec(value)?.[1]).find(Boolean);
    const own = signWebhook({ ...genuine, secret: hook.secret, id: delivery, timestamp });
    assert.deepEqual({ ...genuine.headers, ...own, 'content-type': '' }, { ...genuine.headers, 'content-type': '' });
    verifyWebhook({ ...genuine, headers: signWebhook({ ...genuine, secret: hook.secret }) });
    const renamed = Object.entries(genuine.headers).map(([name, value]) => [name, value === delivery ? 'another' : value]);
    assert.throws(() => verifyWebhook({ ...genuine, headers: new Headers(renamed) }), VerificationError);
    verifyWebhook({ ...genuine, headers: new Headers(genuine.headers), body: genuine.body.toString() });
    assert.throws(() => verifyWebhook(forged), VerificationError);
    assert.throws(() => verifyWebhook({ ...genuine, headers: {} }), VerificationError);
    assert.throws(() => verifyWebhook({ ...genuine, body: JSON.parse(genuine.body) }), /raw bytes/);
    assert.throws(() => verifyWebhook({ ...genuine, secret: '' }), /empty/);
  }
});

test('a request gives its events, whether it is a batch or not', async (t) => {
  const [hooklog, server] = await connect(t);
  const data = { events: [{ total: 2n ** 64n }] };
  await hooklog.publishBatch(['a', 'b'].map((entityId) => ({ org: 'acme', type: 'order.paid', entityId, data })));
  const { events } = (await hooklog.api.GET('/v1/org/{org}/events', { params: { path: { org: 'acme' } } })).data;
  const firstRequest = async (settings) => {
    const receiver = await startReceiver(t);
    const { secret, profile } = await server.addHook({ destination: receiver.url, startAfter: 0, ordered: true, ...settings });
    return { secret, profile, ...(await receiver.next()) };
  };
  const eventsOf = async (settings) => verifyEvents(await firstRequest(settings));
  assert.deepEqual(await eventsOf({}), [events[0]]);
  assert.deepEqual(await eventsOf({ profile: 'stripe', batch: {} }), events);
  await assert.rejects(eventsOf({ profile: 'svix' }), /no whole event/);
  const batch = await firstRequest({ batch: {} });
  assert.deepEqual(verifyEvents({ ...batch, headers: signWebhook(batch) }), events);
  assert.throws(() => verifyEvents({ ...batch, headers: signWebhook({ ...batch, timestamp: Date.now() / 1000 - 600 }) }), VerificationError);

  for (const event of events) delete event.expiresOn;
  assert.deepEqual(await eventsOf({ profile: 'cloudevents' }), [events[0]]);
  assert.deepEqual(await eventsOf({ profile: 'cloudevents', batch: {} }), events);
});

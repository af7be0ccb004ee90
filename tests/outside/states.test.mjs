// A hook's state, its count of undelivered events and the notices of its buttons, in Chromium.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { test } from 'node:test';
import { promisify } from 'node:util';

import { openAsAdmin } from './browser.mjs';
import { ADMIN_TOKEN, BINARY, startDemo, startReceiver, startServer, waitFor } from './support.mjs';

const SENDING = ['Replay…', 'Retry now', 'Send'];
const IN_TROUBLE = ['failing', 'holding', 'paused', 'failed'];

async function commandLine(server, ...args) {
  const { stdout, stderr } = await promisify(execFile)(BINARY, [...args, '--url', server.url, '--token', ADMIN_TOKEN]);
  return stdout + stderr;
}

test('in every state, all pages, the API and the command line agree, and each button does what it says', async (t) => {
  let answer = () => 200;
  const received = [];
  const server = await startServer(t);
  const receiver = await startReceiver(t, ({ body }) => {
    const event = JSON.parse(body);
    received.push(event.id);
    return answer(event);
  });
  await server.call('orgs', { id: 'shop', parent: 'acme', eventTypes: ['order.*'] });
  const settings = { name: 'Till', destination: receiver.url, eventTypes: ['order.*'], orderBy: 'entityId', retry: { delays: [3600] } };
  const { id } = (await server.call('org/shop/eventHooks', settings)).eventHook;
  const api = `org/shop/eventHooks/${id}`;
  const { page, press, sees, check, questions } = await openAsAdmin(t, server.url);
  const visit = (path) => page.goto(`/console/${path}`);
  const text = async (selector) => (await page.locator(selector).allInnerTexts()).join(' ');
  const publish = async (entityId) => (await server.call('org/shop/events', { type: 'order.paid', entityId, data: {} })).id;
  const deliveryOf = (event) => waitFor('a delivery', async () => (await server.call(`org/shop/deliveries?event=${event}`)).deliveries[0]);
  const isSent = async (event, action) => {
    const times = () => received.filter((sent) => sent === event).length;
    const before = times();
    await action();
    await waitFor(`event ${event} to be sent`, () => times() > before);
  };
  let event;
  const pages = async () => [`org/shop/hooks/${id}`, `org/shop/deliveries/${(await deliveryOf(event)).id}`, `org/shop/events/${event}`];
  /** Presses Replay, Retry or Send, each on its own page. */
  const senders = [
    async () => visit((await pages())[0]).then(() => press('Replay…')).then(() => press('Send 1 event')),
    async () => visit((await pages())[1]).then(() => press('Retry now')),
    async () => visit((await pages())[2]).then(() => press('Send to Till')),
  ];

  async function allSay(state, count, { source, buttons = SENDING } = {}) {
    const health = await waitFor(`the state ${state} with ${count} undelivered`, async () => {
      const { health } = (await server.call(`${api}?countUndelivered=true`)).eventHook;
      return health.state === state && health.undelivered.count === count && health;
    });
    assert.equal(health.stateSource, source);
    assert.equal((await server.call(`${api}/undelivered`)).events.length, count);
    assert.deepEqual((await server.call('eventHooks?countUndelivered=true')).eventHooks[0].health.undelivered, { count, hasMore: false });
    assert.match(await commandLine(server, 'hooks', '--org', 'shop'), new RegExp(`Till +${state} +${count} `));

    const badge = source === 'parent' ? `parent ${state}` : state;
    const undelivered = count > 0 ? ` ${count} undelivered` : '';
    await visit('org/shop/hooks');
    assert.equal(await text('#list .badge'), badge + undelivered);
    await visit('org/acme/suborgs');
    assert.equal(await text('#list .badge'), `${source ? badge : 'active'} 1 ${state}${undelivered}`);
    await visit('overview');
    assert.equal(await text('#live td .badge'), IN_TROUBLE.includes(state) ? badge + undelivered : '');
    await visit(`org/shop/hooks/${id}`);
    assert.equal(await text('.health .badge'), badge);
    assert.equal(Number(/(\d+) undelivered/.exec(await text('.health'))?.[1] ?? 0), count);
    assert.equal(await text('#toggle'), ['disabled', 'failed'].includes(state) ? 'Enable' : 'Disable');
    assert.equal(await text('#account-status .badge'), source ? badge : '');
    if (process.env.SCREENSHOTS || state === 'failed') await check(`state-${badge.replace(' ', '-')}`);
    const shown = [];
    for (const path of event ? await pages() : []) {
      await visit(path);
      shown.push(...(await page.locator('main button:visible').allInnerTexts()).filter((name) => [...SENDING, 'Enable hook'].includes(name)));
    }
    assert.deepEqual(shown, event ? buttons : [], state);
  }

  await allSay('ready', 0);
  event = await publish('first');
  await allSay('healthy', 0);
  for (const send of senders.slice(1)) await isSent(event, send);
  assert.deepEqual(questions, Array(2).fill('The receiver already has this event. Send it again?'));

  answer = (sent) => (sent.id === event ? 500 : 200);
  event += 1;
  assert.equal(await publish('bad'), event);
  await allSay('failing', 1);
  for (const send of senders) await isSent(event, send);
  await sees('It is being sent.');
  assert.equal(questions.length, 2);

  const held = await publish('bad');
  await deliveryOf(await publish('good'));
  await allSay('holding', 2);
  await visit(`org/shop/hooks/${id}`);
  await isSent(event, () => press(`Retry event ${event}`));
  await isSent(held, () => press(`Skip event ${event}`));
  await sees(`Event ${event} was skipped`);
  // That one is the first event, which was sent again. The skipped one does not count as delivered.
  await sees('1 after several attempts');
  await deliveryOf(await publish('good'));
  await allSay('healthy', 0);

  answer = () => [429, '', { 'Retry-After': '600' }];
  event = await publish('turned away');
  await deliveryOf(event);
  for (let n = 0; n < 29; n++) await publish(n);
  await allSay('paused', 30);
  const sentBeforeTheBreak = received.length;
  for (const send of senders) {
    await send();
    assert.match(await text('main > .notice.warning'), /is queued: the receiver has asked for a break, so nothing is sent for 10 minutes\.$/);
  }
  const delivery = (await deliveryOf(event)).id;
  assert.match(await commandLine(server, 'deliveries', 'retry', delivery, '--org', 'shop'), /asked for a break[^]*It is queued/);
  await visit(`org/shop/deliveries/${delivery}`);
  await sees('Another attempt has been asked for');
  assert.equal(received.length, sentBeforeTheBreak);

  await visit(`org/shop/hooks/${id}`);
  await press('Disable');
  await allSay('disabled', 30, { buttons: ['Enable hook', 'Enable hook'] });
  await visit(`org/shop/deliveries/${delivery}`);
  await sees('next attempt: not until the hook is enabled');
  await sees('No event can be sent, because the hook is disabled.');
  answer = () => 410;
  await isSent(event, () => press('Enable hook'));
  assert.ok(page.url().endsWith(delivery));
  await allSay('failed', 30, { buttons: ['Enable hook', 'Enable hook'] });

  answer = () => 200;
  await server.call('orgs/acme', { status: 'suspended' });
  await visit(`org/shop/hooks/${id}`);
  await press('Enable');
  await sees("Hook enabled, but it sends nothing while this account's parent is suspended.");
  await allSay('suspended', 30, { source: 'parent', buttons: [] });
  assert.equal((await server.call('orgs/shop')).org.parentStatus, 'suspended');
  await server.call('orgs/shop', { status: 'suspended' });
  await server.call('orgs/acme', { status: 'dormant' });
  await allSay('suspended', 30, { source: 'org', buttons: [] });
  await visit('org/shop/settings');
  await sees('No link can be made while this account is suspended.');

  await server.call('orgs/shop', { status: 'active' });
  await server.call(`${api}/replay`, {});
  await allSay('dormant', 0, { source: 'parent' });
  await server.call('orgs/acme', { status: 'active' });
  await allSay('healthy', 0);
});

test('a button on a page that is out of date says what became of its request', async (t) => {
  let status = 502;
  const server = await startServer(t);
  const receiver = await startReceiver(t, () => status);
  const hook = await server.addHook({ destination: receiver.url, retry: { delays: [3600] } });
  const { page, press, sees } = await openAsAdmin(t, server.url, { javaScriptEnabled: false });
  const state = async () => (await server.call(hook.path)).eventHook.health.state;
  await server.call('events', { events: Array(20).fill({ org: 'acme', type: 'order.paid', data: {} }) });
  await waitFor('the pause', async () => (await state()) === 'paused');
  const [{ id }] = (await server.call('org/acme/deliveries')).deliveries;
  const retryAfter = async (change) => {
    await page.goto(`/console/org/acme/deliveries/${id}`);
    await change();
    await page.getByRole('button', { name: 'Retry now' }).click();
  };

  await retryAfter(() => {});
  await sees('The retry is queued: the hook is paused, and tries only this event out of turn');
  await waitFor('the attempt', async () => (await server.call(`org/acme/deliveries/${id}`)).delivery.attempts.some(({ trigger }) => trigger === 'manual'));
  await retryAfter(() => server.call('orgs/acme', { status: 'suspended' }));
  await sees('The retry is queued: the account is suspended, so nothing is sent until that is lifted.');
  await server.call('orgs/acme', { status: 'active' });
  await retryAfter(() => server.call(hook.path, { status: 'disabled' }));
  await sees('Nothing was sent: the hook is disabled');

  // Nothing is left to try, so being enabled proves nothing about the receiver.
  status = 200;
  await server.call(`${hook.path}/ack`, { through: 20 });
  await press('Enable hook');
  assert.equal(await state(), 'ready');
  await server.publish({});
  await waitFor('the recovery', async () => (await state()) === 'healthy');
});

test('a count that stopped early says so, and leaves out what the filter does', async (t) => {
  const server = await startServer(t);
  await server.addHook({ name: 'All', hookType: 'pull' });
  await server.addHook({ name: 'Few', hookType: 'pull', filter: { '/data/n': [{ lt: 7 }] } });
  await server.call('events', { events: Array.from({ length: 1000 }, (_, n) => ({ org: 'acme', type: 'order.paid', data: { n } })) });
  await server.publish({ n: 1000 });
  const counts = (await server.call('org/acme/eventHooks?countUndelivered=true')).eventHooks.map(({ health }) => health.undelivered);
  assert.deepEqual(counts[0], { count: 1000, hasMore: true });
  assert.match(await commandLine(server, 'hooks', '--org', 'acme'), /All +pull +1000\+ /);
  const [, few] = (await server.call('org/acme/eventHooks')).eventHooks;
  assert.deepEqual((await server.call(`org/acme/eventHooks/${few.id}?countUndelivered=true`)).eventHook.health.undelivered, { count: 7, hasMore: false });
});

test('a disabled endpoint of Svix says that it misses events', async (t) => {
  const server = await startServer(t, ['--svix-api']);
  const svix = async (path, body) => {
    const headers = { Authorization: `Bearer ${ADMIN_TOKEN}`, 'Content-Type': 'application/json' };
    return (await fetch(`${server.url}/api/v1/${path}`, { method: 'POST', headers, body: JSON.stringify(body) })).json();
  };
  const app = await svix('app', { name: 'Shop' });
  await svix(`app/${app.id}/endpoint`, { url: 'http://127.0.0.1:1/' });
  const { page, press, sees, questions } = await openAsAdmin(t, server.url);
  await page.goto(`/console/org/${app.id}/hooks`);
  await press('Disable');
  assert.match(questions[0], /misses every event/);
  await sees('the hook misses every event that is published until it is enabled');
  assert.doesNotMatch(await page.locator('main').innerText(), /catches up/);
});

test('a secret is shown when there is a new one to give to a receiver, and only then', async (t) => {
  const server = await startServer(t);
  const { page, follow, press, sees, questions } = await openAsAdmin(t, server.url);
  await page.goto('/console/org/acme/hooks/new');
  await press('Nowhere: pull it');
  await press('Add hook');
  await sees('Hook added.');
  assert.doesNotMatch(await page.locator('main').innerText(), /secret|whsec_/);

  const hook = await server.addHook({ destination: 'http://127.0.0.1:1/' });
  const secret = async () => (await server.call(`${hook.path}/secret`)).secret;
  await page.goto(`/console/org/acme/hooks/${hook.id}`);
  await follow('Edit');
  await page.locator('details').evaluateAll((groups) => groups.forEach((group) => (group.open = true)));
  await page.locator('select:has([value="github"])').selectOption('github');
  await page.getByLabel('Generate a secret that fits').check();
  await press('Save');
  assert.notEqual(await secret(), hook.secret);
  assert.equal(await page.locator('.highlight code').textContent(), await secret());

  await page.getByText('Rotate', { exact: true }).click();
  await sees('the old secret stops at once');
  await press('Rotate secret');
  assert.match(questions[0], /the old secret stops at once/);
});

test('a preview says if the hook would not send its event, and a ping accuses only who is at fault', async (t) => {
  const server = await startServer(t);
  const receiver = await startReceiver(t);
  await server.call('eventTypes/order.paid', { example: { total: 5 } });
  const hook = await server.addHook({ destination: receiver.url, filter: { '/data/total': [{ gte: 100 }] } });
  const { page, follow, press, fill, sees } = await openAsAdmin(t, server.url);
  await page.goto(`/console/org/acme/hooks/${hook.id}`);
  for (const [part, accusations] of [['hookId', 0], ['org', 0], ['signature', 1], ['payload', 1]]) {
    await page.getByLabel('Send', { exact: true }).selectOption(part);
    await press('Send ping');
    assert.equal(await page.locator('#ping .badge').textContent(), 'accepted');
    assert.equal(await page.getByText('a request that it should refuse').count(), accusations, part);
  }

  await follow('Edit');
  await page.getByText('Your own body').click();
  await page.getByLabel('Preview with the type').selectOption('order.paid');
  await press('Preview');
  await sees(/would not send this event: .*total is the number 5, and the filter wants a number of at least 100/);
  await fill('Or with the event', String((await server.publish({ total: 100 })).id));
  await press('Preview');
  await sees('Input: event 1');
  assert.equal(await page.getByText('would not send this event').count(), 0);
});

test("a sub-account's events are pointed to, and a key with only `manage` is told that it made one", async (t) => {
  const server = await startServer(t);
  await server.call('orgs/acme', { allowSuborgs: true });
  const { token } = (await server.call('keys', { org: 'acme', scopes: ['manage'] })).key;
  const { page, follow, press, fill, sees } = await openAsAdmin(t, server.url);
  const signIn = async (token) => page.goto('/console/sign-in').then(() => fill('Token', token)).then(() => press('Sign in'));
  await signIn(token);
  await follow('Sub-accounts');
  await fill('Id', 'shop');
  await fill('Event types to enable', 'order.*');
  await press('Create sub-account');
  await sees('Account created.');

  await server.call('org/shop/events', { type: 'order.paid', data: {} });
  await signIn(ADMIN_TOKEN);
  await page.goto('/console/org/acme/events');
  await sees('Only sub-accounts have such events');
  await follow('Show them');
  await sees('in shop');
});

test("the demo's overview looks like a day without a step, and counts as the hooks' pages do", async (t) => {
  const { url, token } = await startDemo(t);
  const { page, follow, sees } = await openAsAdmin(t, url, {}, token);
  for (const range of ['hour', 'day']) {
    await page.goto(`/console/overview?range=${range}`);
    assert.doesNotMatch(await page.locator('main').innerText(), /millisecond|\d{4} ms|Undelivered\s+0/);
    for (const chart of await page.locator('.chart svg').all()) {
      const heights = await chart.locator('g').evaluateAll((bars) => bars.map((bar) => bar.getBBox().height));
      assert.ok(heights.filter((height) => height > 20).length > heights.length / 4, `${range}: ${heights}`);
    }
  }
  const count = /(\d+) undelivered/.exec(await page.locator('tr', { hasText: 'Old ERP' }).innerText())[1];
  await follow('Old ERP');
  await sees(`${count} undelivered events can be pulled`);
});

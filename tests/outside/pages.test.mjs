// Every kind of page that links lead to, under axe at phone and desktop width, light and dark.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { openBrowser } from './browser.mjs';
import { ADMIN_TOKEN, startReceiver, startServer, waitFor } from './support.mjs';

/** Pages that differ only in an id or in their query are of one kind. */
const kindOf = (url) => new URL(url).pathname.replace(/\/([0-9a-f-]{32,}|\d+)(?=\/|$)/g, '/ID').replace(/\/(org|types)\/[^/]+/, '/$1/ID');

test('axe finds no serious violation on any page', async (t) => {
  const [server, receiver] = [await startServer(t, ['--public-catalog']), await startReceiver(t, () => [500, 'Out of order'])];
  const schema = { required: ['total', 'id'], properties: { total: { type: 'integer', minimum: 1, description: 'In cents.' } } };
  await server.call('eventTypes/order.paid', { apiVersion: '1' });
  await server.call('eventTypes/order.paid', { apiVersion: '2', schema, example: { id: 'A', total: 1 }, versions: [{ apiVersion: '1', remove: ['/id'] }] });
  await server.call('orgs', { id: 'outlet', parent: 'acme' });
  await server.call('keys', { name: 'Support', scopes: ['inspect'], expiresOn: '2099-01-01' });
  await server.addHook({ name: 'Warehouse', destination: receiver.url, orderBy: 'entityId', batch: { maxEvents: 5 }, retry: { delays: [3600] } });
  for (const total of [1, 2]) {
    await server.call('org/acme/events', { type: 'order.paid', entityId: 'order-1', data: { id: 'A', total } });
    await waitFor('an attempt', async () => (await server.call('org/acme/deliveries')).deliveries.length > 0);
  }
  const { page, fill, press, check } = await openBrowser(t, server.url);
  await page.goto('/console');
  await check('page-sign-in', { isThorough: true });
  await fill('Token', ADMIN_TOKEN);
  await press('Sign in');

  const starts = ['overview', 'find?account=none', 'open', 'org/acme/hooks', 'none'].map((path) => `${server.url}/console/${path}`);
  const pages = new Map(starts.map((url) => [kindOf(url), url]));
  const checked = new Set();
  for (const url of pages.values()) {
    await page.goto(url);
    const kind = kindOf(page.url());
    if (checked.has(kind)) continue;
    checked.add(kind);
    // The reference is too long to unfold, and its routes are all alike.
    await page.locator('details').evaluateAll((groups) => groups.slice(0, 8).forEach((group) => (group.open = true)));
    await check(`page${kind.replaceAll('/', '-')}`, { isThorough: true });
    for (const link of await page.locator('a[href]:not([href*="/download"], [href*=".json"])').evaluateAll((links) => links.map(({ href }) => href))) {
      if (!pages.has(kindOf(link))) pages.set(kindOf(link), link);
    }
  }
  const deepest = ['types/ID', 'audit', 'usage', 'org/ID/version', 'org/ID/hooks/ID/edit', 'org/ID/deliveries/ID', 'org/ID/events/ID'];
  assert.deepEqual([...deepest.map((path) => `/console/${path}`), '/catalog', '/docs'].filter((kind) => !checked.has(kind)), []);
});

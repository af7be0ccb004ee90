// Order and batches, chosen and watched in Chromium.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { launchBrowser, openBrowser, openTab } from './browser.mjs';
import { startDemo, startServer, waitFor } from './support.mjs';

const QUESTION = 'Does the order of events matter?';

test('one question sets the order, and batches stay folded away', async (t) => {
  const server = await startServer(t);
  const { page, follow, press, fill, sees } = await openBrowser(t, server.url);
  const stored = async () => {
    const [{ ordered, orderBy, latestOnly, batch }] = (await server.call('org/acme/eventHooks')).eventHooks;
    return [ordered, orderBy, latestOnly, batch];
  };
  await page.goto((await server.call('org/acme/consoleLinks', {})).url);
  await follow('Add hook');
  assert.doesNotMatch(await page.locator('main').innerText(), /batch|lease/i);
  await fill('Destination', 'http://127.0.0.1:1/');
  await page.getByLabel(QUESTION).selectOption('Yes, for events about the same thing');
  await page.getByText('Body and signature').click();
  await fill('Events in one request', '50');
  await press('Add hook');
  await sees('Up to 50 events in a request');
  const batch = { maxEvents: 50, maxWaitSeconds: 0 };
  assert.deepEqual(await stored(), [false, 'entityId', false, batch]);

  for (const [answer, expected] of [['latestOnly', [false, 'entityId', true]], ['ordered', [true, null, false]], ['', [false, null, false]]]) {
    await follow('Edit');
    await page.getByLabel(QUESTION).selectOption({ value: answer });
    await press('Save');
    assert.deepEqual(await stored(), [...expected, batch]);
  }
  await follow('Edit');
  await page.getByText('Body and signature').click();
  await fill('Events in one request', '');
  await press('Save');
  assert.deepEqual(await stored(), [false, null, false, null]);
});

test('the demo has an order that is held, which goes on when its event is skipped', async (t) => {
  const { link, url, token } = await startDemo(t);
  const get = async (path) => (await fetch(`${url}/v1/org/harbor/${path}`, { headers: { Authorization: `Bearer ${token}` } })).json();
  const hook = (await get('eventHooks')).eventHooks.find(({ orderBy }) => orderBy);
  const [paid, shipped] = (await get('events?entityId=1238')).events;
  const outcome = async () => (await get(`events/${shipped.id}/hooks`)).hooks.find(({ hookId }) => hookId === hook.id);
  const { page, press, sees, check } = await openTab(await launchBrowser(t), [url]);
  await page.goto(link);
  await waitFor('the order to be listed', async () => (await (await page.goto(`${url}/console/org/harbor/hooks/${hook.id}`)).text()).includes('Held up'));
  assert.equal((await outcome()).reason, 'entity');
  assert.match(await page.locator('#held tbody').textContent(), /^1238.*order.paid.*1 event/);
  await check('held');
  await press(`Skip event ${paid.id}`);
  await sees(`Event ${paid.id} was skipped`);
  await waitFor('the shipment to be sent', async () => (await outcome()).outcome === 'succeeded');
});

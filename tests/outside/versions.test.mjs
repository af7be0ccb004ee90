// A customer previews a new version in the portal, moves to it, and moves back.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { MARKUP, openBrowser } from './browser.mjs';
import { startReceiver, startServer } from './support.mjs';

const OLD = '1.0.0';
const NEW = '2027-01-01';
const OLD_DATA = { title: MARKUP, cents: 1999 };
const NEW_DATA = { name: MARKUP, total: { amount: 19.99, currency: 'EUR' } };

test('a customer previews a version, tries it on one hook, moves to it, and moves back', async (t) => {
  const server = await startServer(t);
  const receiver = await startReceiver(t);
  await server.addHook({ name: 'Books', destination: receiver.url });
  await server.call('eventTypes/order.paid', {
    apiVersion: NEW,
    example: { name: 'An example', total: { amount: 5, currency: 'EUR' } },
    versions: [
      {
        apiVersion: OLD,
        description: 'The total is a whole number of `cents`.',
        set: { '/title': '{{ data.name }}', '/cents': '{{ (data.total.amount * 100) | int }}' },
        remove: ['/name', '/total'],
      },
    ],
  });
  const assertReceived = async (apiVersion, data) => {
    await server.call('org/acme/events', { type: 'order.paid', apiVersion: NEW, data: NEW_DATA });
    const event = JSON.parse((await receiver.next()).body);
    assert.deepEqual([event.apiVersion, event.data], [apiVersion, data]);
  };
  const { page, follow, press, sees, check } = await openBrowser(t, server.url);
  const compared = async () => (await page.locator('.compared pre').allTextContents()).map((json) => JSON.parse(json));
  await page.goto((await server.call('org/acme/consoleLinks', {})).url);
  await sees('Books');

  await follow('Version');
  await sees(`This account is on ${OLD}. The newest version is ${NEW}.`);
  await sees('The total is a whole number of cents.');
  assert.deepEqual((await compared())[0], { title: 'An example', cents: 500 });
  await assertReceived(OLD, OLD_DATA);
  await page.reload();
  assert.deepEqual(await compared(), [OLD_DATA, NEW_DATA]);
  await check('version');

  const chooseForHook = async (name) => {
    await follow('Hooks');
    await follow('Books');
    await follow('Edit');
    await page.getByLabel('Version', { exact: true }).selectOption(name);
    await press('Save');
  };
  await chooseForHook(NEW);
  await assertReceived(NEW, NEW_DATA);
  await follow('Version');
  await sees(`Books stays on its own version, ${NEW}.`);
  await chooseForHook('');
  await assertReceived(OLD, OLD_DATA);

  await follow('Version');
  await press(`Move to ${NEW}`);
  await sees(`This account is now on ${NEW}.`);
  await assertReceived(NEW, NEW_DATA);

  await press(`Move back to ${OLD}`);
  await sees(`This account is now on ${OLD}.`);
  await assertReceived(OLD, OLD_DATA);
});

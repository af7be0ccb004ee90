// Pages that stay open, or are returned to, after what they show has changed.
import assert from 'node:assert/strict';
import { readFile } from 'node:fs/promises';
import { test } from 'node:test';

import { openAsAdmin } from './browser.mjs';
import { ADMIN_TOKEN, startServer, waitFor } from './support.mjs';

test('the overview and the live tail say when they are not updated, and signing in returns to the page', async (t) => {
  const server = await startServer(t);
  const { page, toggle, follow, press, fill, sees, check } = await openAsAdmin(t, server.url);
  const banner = page.locator('#stale');
  for (const [path, start] of [['overview?range=day', () => {}], ['org/acme/events?type=order.paid', () => toggle('Live tail')]]) {
    await page.goto(`/console/${path}`);
    await start();
    await server.kill();
    await sees(/has not been updated since .*\d\d:\d\d.*The server does not answer/);
    assert.equal(await page.locator('#live, .tail').evaluate((light) => light.ownerDocument.defaultView.getComputedStyle(light).filter), 'grayscale(1)');
    await server.start();
    await banner.waitFor({ state: 'hidden' });

    await page.context().clearCookies();
    await sees('Your session has ended');
    if (path.startsWith('overview')) await check('stale');
    await follow('Sign in again');
    await fill('Token', 'wrong');
    await press('Sign in');
    await fill('Token', ADMIN_TOKEN);
    await press('Sign in');
    assert.equal(page.url(), `${server.url}/console/${path}`);
  }

  await page.goto('/console/org/acme/settings');
  await page.context().clearCookies();
  await press('Save');
  await fill('Token', ADMIN_TOKEN);
  await press('Sign in');
  assert.equal(page.url(), `${server.url}/console/org/acme/settings`);
  for (const elsewhere of ['//other.test/console/', 'http://other.test/console/x', '/v1/orgs']) {
    const body = new URLSearchParams({ token: ADMIN_TOKEN, next: elsewhere });
    const answer = await fetch(`${server.url}/console/sign-in`, { method: 'POST', body, redirect: 'manual' });
    assert.equal(answer.headers.get('Location'), '/console');
  }
});

test("a hook's open page follows its state, until the hook is gone", async (t) => {
  const server = await startServer(t);
  const hook = await server.addHook({ destination: 'http://127.0.0.1:1/' });
  const { page, fill, sees } = await openAsAdmin(t, server.url);
  await page.goto(`/console/org/acme/hooks/${hook.id}`);
  await fill('Since', '2h');
  await server.call('orgs/acme', { status: 'dormant' });
  await server.call(hook.path, { status: 'disabled' });
  await sees('No event can be sent, because the hook is disabled.');
  await sees('New events are not stored, because this account is dormant.');
  assert.equal(await page.locator('#toggle').innerText(), 'Enable');
  assert.equal(await page.getByLabel('Since', { exact: true }).inputValue(), '2h');
  await server.call(hook.path, undefined, 'DELETE');
  await sees('has been deleted');
});

test('the live tail and the download of undelivered events have what their list shows', async (t) => {
  const server = await startServer(t);
  const hook = await server.addHook({ hookType: 'pull' });
  const events = Array.from({ length: 130 }, (_, n) => ({ org: 'acme', type: 'order.paid', entityId: `e${n % 13}`, data: { side: n % 2 ? 'odd' : 'even' } }));
  await server.call('events', { events });
  const { page, toggle } = await openAsAdmin(t, server.url);
  const listed = async () => (await page.locator('.event .id').allTextContents()).map((id) => Number(id.slice(1)));
  const downloaded = async (query) => {
    await page.goto(`/console/org/acme/events?hook=${hook.id}&${query}`);
    const [download] = await Promise.all([page.waitForEvent('download'), page.getByRole('link', { name: 'Download' }).click()]);
    return (await readFile(await download.path(), 'utf8')).trimEnd().split('\n').map((line) => JSON.parse(line).id);
  };
  assert.deepEqual(await downloaded('q=odd'), Array.from({ length: 65 }, (_, n) => 130 - 2 * n));
  assert.deepEqual(await downloaded('q=%237'), await listed());
  assert.deepEqual((await downloaded('entityId=e0')).reverse(), await listed());
  assert.equal((await listed()).length, 10);

  await toggle('Live tail');
  await server.call(`${hook.path}/ack`, { through: 130 });
  await server.call('events', { events: events.slice(0, 2) });
  await waitFor('the list to follow', async () => String(await listed()) === '131');
});

test('neither Back nor an open page offers a dead secret', async (t) => {
  const server = await startServer(t);
  const hook = await server.addHook({ destination: 'http://127.0.0.1:1/' });
  const { page, press, sees } = await openAsAdmin(t, server.url);
  const rotate = () => server.call(`${hook.path}/rotateSecret`, {});
  const revoke = async () => server.call(`keys/${(await server.call('keys')).keys[0].id}`, undefined, 'DELETE');
  const use = (link) => fetch(link, { method: 'POST', redirect: 'manual' });
  for (const [path, button, kill, notice] of [
    [`org/acme/hooks/${hook.id}`, 'Rotate secret', rotate, "is no longer the hook's"],
    [`org/acme/hooks/${hook.id}`, 'Reveal', rotate, "is no longer the hook's"],
    ['keys', 'Create key', revoke, 'has been revoked'],
    ['org/acme/settings', 'Make a link', use, 'has been used'],
  ]) {
    await page.goto(`/console/${path}`);
    await page.locator('details').evaluateAll((groups) => groups.forEach((group) => (group.open = true)));
    if (path === 'keys') await page.getByLabel('read', { exact: true }).check();
    await press(button);
    const secret = await page.locator('[data-secret] code').first().textContent();
    const leaveAndReturn = () => page.goto('/healthz').then(() => page.goBack());
    await leaveAndReturn();
    await sees(secret);

    await kill(secret);
    await sees('No longer shown');
    assert.ok(!(await page.content()).includes(secret), button);
    await leaveAndReturn();
    await sees(notice);
    assert.ok(!(await page.content()).includes(secret), button);
  }
});

// The portal in another site's frame, behind nginx, and in a company's colours.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { MARKUP, launchBrowser, openBrowser, openTab } from './browser.mjs';
import { freePort, startNginx, startSite } from './sites.mjs';
import { ADMIN_TOKEN, startDemo, startReceiver, startServer, waitFor } from './support.mjs';

const assertBlocked = ({ page }) => waitFor(`a refusal in ${page.url()}`, () => page.frames()[1]?.url().startsWith('chrome-error:'));

async function useEmbedded(t, server, site, publicUrl, name) {
  let status = 200;
  const [receiver, browser, stranger] = [await startReceiver(t, () => status), await launchBrowser(t), await startSite(t)];
  const link = async (org = 'acme') => (await server.call(`org/${org}/consoleLinks`, {})).url;
  const open = async (url) => {
    const tab = await openTab(browser, [site.origin, stranger.origin, `${publicUrl}/`]);
    await tab.page.goto(url);
    return tab;
  };
  await browser.addCookies([{ name: 'third_party', value: '1', domain: '127.0.0.1', path: '/', sameSite: 'None', secure: true }]);
  await server.call('orgs', { id: 'rival', eventTypes: ['order.*'] });

  const { frame, navigate, follow, press, toggle, fill, sees, check } = (await open(site.framing(await link()))).inFrame();
  assert.doesNotMatch(await frame.evaluate('document.cookie'), /third_party/);
  const rival = (await open(site.framing(await link('rival')))).inFrame();
  await follow('Add hook');
  await fill('Destination', receiver.url);
  await fill('Name', 'Our shop');
  await press('Add hook');
  await sees('Hook added');
  await press('Send ping');
  assert.equal((await receiver.next()).headers['hooklog-event-type'], 'test');
  const [hook] = (await server.call('org/acme/eventHooks')).eventHooks;
  await server.call(`org/acme/eventHooks/${hook.id}`, { retry: { delays: [] } });
  status = 500;
  await server.publish({});
  await frame.locator('#activity .badge.failed').waitFor();
  status = 200;
  await press('Replay…');
  await follow('Events');
  await navigate(() => frame.evaluate('history.back()'));
  await press('Send 1 event');
  await frame.locator('#activity .badge.succeeded').waitFor();
  await check(name);
  const [hookPage, csrf] = [frame.url().split('?')[0], await frame.locator('[name=csrf]').first().inputValue()];
  await follow('Events');
  await toggle('Live tail');
  await server.publish({});
  await sees('#2');

  await rival.follow('Hooks');
  await rival.sees('No hooks yet');
  await rival.frame.goto(rival.frame.url().replace('/org/rival', '/org/acme'));
  await rival.sees('Not found');

  // Even the site that frames it, and even with the form's token.
  const forger = await open(site.showing(`<iframe name="f"></iframe><form method="post" target="f" action="${hookPage}/delete"><button name="csrf" value="${csrf}">Go</button></form>`));
  const [answer] = await Promise.all([forger.page.waitForResponse(`${hookPage}/delete`), forger.page.getByText('Go').click()]);
  assert.deepEqual([answer.status(), (await server.call('org/acme/eventHooks')).eventHooks.length], [403, 1]);

  for (const url of [await link(), hookPage]) await assertBlocked(await open(stranger.framing(url)));

  const operator = await open(`${publicUrl}/`);
  await operator.fill('Token', ADMIN_TOKEN);
  await operator.press('Sign in');
  await operator.follow('Accounts');
  await operator.follow('acme');
  for (const url of [operator.page.url(), `${publicUrl}/console/overview`, `${publicUrl}/console/sign-in`]) {
    await assertBlocked(await open(site.framing(url)));
  }

  // Without a frame, and beside the operator's session.
  const tabs = [await open(await link()), await open(await link('rival')), operator];
  for (const [index, words] of ['Our shop', 'No hooks yet', 'Overview'].entries()) {
    await tabs[index].follow('Hooks');
    await tabs[index].sees(words);
  }
  const paths = (await browser.cookies()).filter((cookie) => cookie.name.startsWith('hooklog')).map((cookie) => cookie.path);
  assert.deepEqual(paths.filter((path) => !path.startsWith(new URL(`${publicUrl}/console`).pathname)), []);
  await operator.follow('API');
  await operator.page.getByRole('heading', { name: 'Publish an event' }).waitFor();
  return hookPage;
}

test('another site frames the portal, which keeps its session in a partitioned cookie', async (t) => {
  const site = await startSite(t);
  const server = await startServer(t, ['--embed-origins', site.origin]);
  assert.match(await useEmbedded(t, server, site, server.url, 'framed'), /\/s\/[0-9a-f]{16}\//);
});

// Plain HTTP to a name gets no partitioned cookie, as in a browser that has none.
for (const [how, host, ending, scope] of [['stripped', '127.0.0.1', '/', 16], ['kept', 'hooks.test', '', 64]]) {
  test(`the same behind nginx, with the prefix ${how}`, async (t) => {
    const [site, port] = [await startSite(t), await freePort()];
    const publicUrl = `http://${host}:${port}/hooks`;
    const server = await startServer(t, ['--embed-origins', site.origin, '--public-url', publicUrl]);
    await startNginx(t, port, `listen 127.0.0.1:${port}; location / { return 404; } location /hooks/ { proxy_pass ${server.url}${ending}; }`);
    assert.match(await useEmbedded(t, server, site, publicUrl, `nginx-${how}`), new RegExp(`/hooks/console/s/[0-9a-f]{${scope}}/`));
  });
}

test('a link outlasts a preview, signs in by itself, and stays out of the history', async (t) => {
  const [site, server] = [await startSite(t), await startServer(t)];
  const { url } = await server.call('org/acme/consoleLinks', {});
  assert.equal((await fetch(url)).status, 200);
  const { page, sees } = await openTab(await launchBrowser(t), [site.origin, server.url]);
  await page.goto(site.showing(`<a href="${url}">Webhooks</a>`));
  await page.getByText('Webhooks').click();
  await sees('No hooks yet');
  await page.goBack({ waitUntil: 'commit' });
  assert.equal(new URL(page.url()).origin, site.origin);
});

test('a page of a named origin calls the API, and no other', async (t) => {
  const [site, stranger] = [await startSite(t), await startSite(t)];
  const server = await startServer(t, ['--cors-origins', site.origin]);
  const page = await (await launchBrowser(t)).newPage();
  const request = [`${server.url}/v1/org/acme/events`, { headers: { Authorization: `Bearer ${ADMIN_TOKEN}` } }];
  for (const [from, expected] of [[site, 200], [stranger, 'TypeError']]) {
    await page.goto(from.showing('A page'));
    assert.equal(await page.evaluate((given) => fetch(...given).then(({ status }) => status, ({ name }) => name), request), expected);
  }
});

for (const [shade, color] of [['pale', '#ffe66d'], ['deep', '#14213d']]) {
  test(`a ${shade} brand colour keeps every page legible`, async (t) => {
    const server = await startServer(t, ['--brand-name', 'Tidewater Pay', '--brand-color', color, '--public-catalog']);
    const receiver = await startReceiver(t, () => 503);
    const line = { properties: { sku: { type: 'string', description: MARKUP }, count: { type: 'integer', minimum: 1 } } };
    const schema = { required: ['id'], properties: { id: { type: 'string' }, state: { enum: ['paid', 'due'] }, lines: { type: 'array', items: line } } };
    await server.call('eventTypes/order.paid', { description: 'An order was paid in full.', schema, example: { id: 'A-1' } });
    const hook = await server.addHook({ destination: receiver.url, name: 'Warehouse' });
    await server.publish({ id: 'A-2' });
    await receiver.next();
    const { page, follow, press, sees, check } = await openBrowser(t, server.url);

    await page.goto((await server.call('org/acme/consoleLinks', { hook: hook.id })).url);
    await page.getByLabel('Event', { exact: true }).selectOption('order.paid');
    await press('Send ping');
    await sees('"A-1"');
    await check(`${shade}-hook`);
    for (const name of ['Hooks', 'Add hook', 'Events', 'Deliveries', 'Event types', 'Catalogue']) {
      await follow(name);
      await check(`${shade}-${name.replace(' ', '-').toLowerCase()}`);
    }
    await sees('lines[].sku');
    await page.goto((await server.call('org/acme/consoleLinks', { hook: hook.id, readOnly: true })).url);
    await check(`${shade}-read-only`);
    await press('Sign out');
    await check(`${shade}-ended`);
  });
}

test('the demo has a hook in trouble, a framed portal, a mail and a catalogue', async (t) => {
  const { link: consoleLink, company } = await startDemo(t);
  const { page, inFrame, follow, sees, check } = await openTab(await launchBrowser(t), [new URL(consoleLink).origin, company]);
  await page.goto(consoleLink);
  await sees(/hooks? in trouble/);
  await check('overview');
  await follow('Accounts');
  await check('demo-accounts');
  await follow('Catalogue');
  await check('demo-catalogue');
  await waitFor('a mail', async () => (await page.goto(company)).text().then((html) => html.includes('is failing')));
  await inFrame().sees('Add hook');
  await inFrame().check('company');
});

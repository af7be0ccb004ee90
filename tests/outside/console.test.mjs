// The console, in Chromium.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';

import { MARKUP, openBrowser } from './browser.mjs';
import { ADMIN_TOKEN, ROOT, startReceiver, startServer } from './support.mjs';

test('an account opts in, adds a hook, pings it, watches a delivery fail and replays it', async (t) => {
  let status = 200;
  const [server, receiver] = [await startServer(t), await startReceiver(t, () => [status, MARKUP])];
  await server.call('eventTypes', { name: 'order.sent', description: MARKUP, example: { note: MARKUP } });
  const { org } = await server.call('orgs/acme', { name: `Acme ${MARKUP}`, generateApiCredentials: true });
  const { page, navigate, follow, press, fill, sees, check } = await openBrowser(t, server.url);

  await page.goto('/console');
  await fill('Token', 'wrong');
  await press('Sign in');
  await sees('That token is not valid.');
  await check('sign-in');
  await page.keyboard.type(org.apiCredentials.password);
  await navigate(() => page.keyboard.press('Enter'));
  await sees(`Acme ${MARKUP}`);
  await sees('No hooks yet');
  await check('no-hooks');

  await follow('Event types');
  await navigate(() => page.getByRole('switch', { name: 'order.sent', checked: false }).press('Space'));
  await page.getByRole('switch', { name: 'order.sent', checked: true }).and(page.locator(':focus')).waitFor();
  await check('switches');

  await follow('Hooks');
  await follow('Add hook');
  await fill('Destination', receiver.url);
  await fill('Name', MARKUP);
  await page.getByText('Retries and pace').click();
  await fill('Retry delays', 'soon');
  await press('Add hook');
  assert.match(await page.locator('[id="retry.delays-note"] .error').textContent(), /is not a number/);
  await check('add-hook');
  await fill('Retry delays', '0.1');
  await press('Add hook');
  await sees('Waiting for its first event');

  await press('Send ping');
  assert.equal((await receiver.next()).headers['hooklog-event-type'], 'test');
  assert.match(await page.locator('#ping').textContent(), /webhook-signature: v1,[^]*HTTP 200[^]*<b>bold/);
  await check('ping');

  status = 500;
  await server.publish({ note: MARKUP }, 'order.sent');
  await page.locator('#activity .badge.failed').waitFor();
  await sees(/Failing since .*\d\d:\d\d.*: HTTP 500; 1 undelivered event can be pulled/);
  await page.locator('.chart rect.failed').waitFor();
  await check('failing-hook');
  await follow('#1 order.sent');
  assert.deepEqual(await page.locator('.attempts pre').allTextContents(), [MARKUP, MARKUP]);
  await press('Retry now');
  await sees('3 attempts');
  await check('delivery');

  status = 200;
  await follow('Hooks');
  await sees('1 undelivered');
  await check('hooks');
  await follow(MARKUP);
  await press('Replay…');
  await check('replay');
  await press('Send 1 event');
  await page.locator('#activity .badge.succeeded').waitFor();
  await sees('Delivering; the last success');
  await press('Replay…');
  await sees('There is nothing to send');
  for (const [answer, badge] of [[200, '.failed:text("accepted")'], [401, '.succeeded:text("refused")'], [500, '.waiting:text("unclear")']]) {
    status = answer;
    await page.getByLabel('Send', { exact: true }).selectOption('signature');
    await press('Send ping');
    await page.locator(`#ping .badge${badge}`).waitFor();
  }
  status = 200;

  const [hook] = (await server.call('org/acme/eventHooks')).eventHooks;
  const secret = async () => (await server.call(`org/acme/eventHooks/${hook.id}/secret`)).secret;
  const first = await secret();
  assert.ok(!(await page.content()).includes(first));
  await press('Reveal');
  await sees(first);
  await page.getByText('Rotate', { exact: true }).click();
  await press('Rotate secret');
  assert.notEqual(await secret(), first);
  await sees(await secret());
  await page.getByText('Python').click();
  assert.equal(await page.locator('.snippet pre').first().textContent(), await readFile(join(ROOT, 'clients/python/src/hooklog/signatures/standard.py'), 'utf8'));
  await check('secret');
  await press('Disable');
  await sees('the hook keeps its place');

  await follow('Deliveries');
  await page.getByLabel('Hook', { exact: true }).selectOption({ label: MARKUP });
  await press('Filter');
  assert.match(await page.locator('tbody tr').innerText(), /order.sent[^]*bold[^]*succeeded[^]*HTTP 200[^]*\d\d:\d\d/);
  await check('deliveries');
  await follow('Events');
  await page.getByRole('button', { name: 'Live tail' }).click();
  await server.publish({ total: 42, note: MARKUP });
  await sees('total: 42');
  await check('events');
  await page.getByText('Filters').click();
  await fill('Since', '03/04/2026');
  await press('Filter');
  assert.match(await page.locator('#since-note').textContent(), /ambiguous/);
  await fill('Since', '');
  await fill('Type', 'order.sent');
  await press('Filter');
  assert.deepEqual(await page.locator('.event .id').allTextContents(), ['#1']);
  await page.goto('/console/org/acme/events/1');
  await check('event');
  await page.goto('/console/accounts');
  await check('refusal');
});

test('saving the form of a hook with every setting changes nothing', async (t) => {
  const server = await startServer(t);
  const { page, press, check } = await openBrowser(t, server.url);
  await page.goto((await server.call('org/acme/consoleLinks', {})).url);
  const everything = {
    name: 'All', destination: 'http://user:pass@127.0.0.1:1/in', eventTypes: ['order.paid', 'other.*'], includeSuborgs: true,
    filter: { '/data/a': [1, { prefix: 'x' }] }, profile: 'hubject', body: 'data', contentType: 'form', signatureHeader: 'X-Own',
    signaturePrefix: '', retry: { delays: [], on: [408, '5xx'] }, headers: { 'X-Key': 'hidden' }, timeoutSeconds: 2.5,
    verifyTls: false, maxConcurrency: 3, rateLimit: 0.5, ordered: true,
  };
  const destination = 'http://127.0.0.1:1/in';
  const pem = execFileSync('openssl', 'req -x509 -newkey ed25519 -nodes -subj /CN=a -keyout - -out -'.split(' '), { encoding: 'utf8', stdio: 'pipe' });
  const gateway = {
    destination, method: 'PUT', successOn: ['2xx', 302], contentType: 'application/vnd.api+json', template: { a: ['{{ data.a }}\n', 1] },
    oauth2: { tokenUrl: destination, clientId: 'a', clientSecret: 'b', scope: 'c d', clientAuth: 'body' },
    clientCertificate: { certificate: pem, key: pem }, caCertificate: pem,
  };
  const chat = { destination, profile: 'discord', template: `${MARKUP}\n{{ data.a }}`, verifyTls: false };
  const queue = { destination: `${destination}.fifo`, hookType: 'sqs', aws: { accessKeyId: 'a', secretAccessKey: 'b', sessionToken: 'c' }, body: 'data' };
  const broker = { destination: 'amqp://user:password@127.0.0.1:1/shop', hookType: 'amqp', exchange: 'orders', topic: MARKUP, verifyTls: false };
  const batches = { destination, orderBy: 'entityId', latestOnly: true, batch: { maxEvents: 5, maxWaitSeconds: 0.5 } };
  for (const settings of [{ hookType: 'pull' }, batches, { destination, signing: 'ed25519' }, everything, chat, queue, gateway, broker]) {
    const { path, id } = await server.addHook(settings);
    const before = await server.call(path);
    await page.goto(`/console/org/acme/hooks/${id}/edit`);
    await page.locator('details').evaluateAll((groups) => groups.forEach((group) => (group.open = true)));
    await check('edit-hook');
    await press('Save');
    assert.match(await page.locator('.notice').first().textContent(), /^Hook saved/);
    assert.deepEqual(await server.call(path), before);
  }
});

test('a broker is offered under more destinations, and its ping names what is wrong', async (t) => {
  const server = await startServer(t);
  const { page, follow, press, fill, sees, check } = await openBrowser(t, server.url);
  await page.goto((await server.call('org/acme/consoleLinks', {})).url);
  await follow('Add hook');
  assert.equal(await page.getByRole('button', { name: 'RabbitMQ' }).count(), 0);
  await page.getByText('More destinations').click();
  await press('NATS');
  await fill('Server URL', 'nats://token@127.0.0.1:1');
  await fill('Subject', 'orders.*');
  await press('Add hook');
  await sees('without spaces or the wildcards');
  await check('add-nats');
  await press('RabbitMQ');
  await fill('Broker URL', 'amqp://user:password@127.0.0.1:1/shop');
  await fill('Exchange', 'orders');
  await check('add-rabbitmq');
  await press('Add hook');
  await sees(/Exchange\s*orders\s*Routing key\s*orders\.\*/);
  await press('Send ping');
  await sees('cannot connect: connection refused');
  await sees('PUBLISH amqp://127.0.0.1:1/shop');
  await check('broker-hook');
});

test('a hook starts from where it should go, and its message is previewed before it is saved', async (t) => {
  const [server, receiver] = [await startServer(t), await startReceiver(t)];
  await server.call('eventTypes/order.paid', { example: { id: 'A-1' } });
  await server.publish({ id: MARKUP });
  const { page, navigate, follow, press, fill, sees, check } = await openBrowser(t, server.url);
  const has = async (...labels) => Promise.all(labels.map(async (label) => (await page.getByLabel(label, { exact: true }).count()) === 1));
  await page.goto((await server.call('org/acme/consoleLinks', {})).url);
  await follow('Add hook');
  await fill('Name', 'Typed early');
  await page.getByText('Retries and pace').click();
  await fill('Timeout in seconds', '3');
  for (const [choice, fields] of [['Nowhere: pull it', [false, false, false]], ['Amazon SQS', [false, true, true]], ['Your server', [true, false, true]], ['Slack', [false, false, true]]]) {
    await press(choice);
    assert.equal(await page.getByLabel('Name', { exact: true }).inputValue(), 'Typed early');
    if (choice === 'Your server') await sees(/Retries and pace\s*Timeout in seconds/);
    assert.deepEqual(await has('Signing', 'Access key id', 'Template'), fields, choice);
    await check(`add-${choice.split(/\W/)[0].toLowerCase()}`);
  }

  await page.locator('summary', { hasText: 'Message' }).click();
  await fill('Template', 'Order {{ data.id');
  await press('Preview');
  assert.match(await page.locator('#template-note .error').textContent(), /line 1, column \d+: syntax error/);
  await fill('Template', 'Order {{ data.id }} was paid');
  await press('Preview');
  await sees('"Order A-1 was paid"');
  await fill('Or with the event', '9');
  await press('Preview');
  await sees('No such live event');
  await fill('Or with the event', '1');
  await press('Preview');
  await sees('"Order &lt;img src=x');
  await server.call('eventTypes/order.paid', { example: null });
  await fill('Or with the event', '');
  await press('Preview');
  await sees('Input: event 1');
  await check('preview');

  await fill('Webhook URL', `${receiver.url}/a-secret-path`);
  await navigate(() => page.keyboard.press('Enter'));
  await press('Send ping');
  assert.deepEqual(JSON.parse((await receiver.next()).body), { text: 'Order  was paid' });
  await server.call('orgs', { id: 'outlet', parent: 'acme', eventTypes: ['order.*'] });
  await server.call('org/outlet/events', { type: 'order.paid', data: { id: 'not for this hook' } });
  await page.getByLabel('Event', { exact: true }).selectOption({ label: 'The latest order.paid event' });
  await press('Send ping');
  assert.match(JSON.parse((await receiver.next()).body).text, /^Order &lt;img/);
  await sees('Input: event 1');
  assert.doesNotMatch(await page.content(), /a-secret-path/);
  await check('chat-hook');
});

test('the admin manages accounts, keys and event types', async (t) => {
  const server = await startServer(t, ['--smtp-url', 'smtp://127.0.0.1:1', '--mail-from', 'alerts@example.com']);
  const { page, follow, press, fill, sees, check } = await openBrowser(t, server.url);
  await page.goto('/');
  await fill('Token', ADMIN_TOKEN);
  await press('Sign in');
  await sees('No hook is in trouble');
  await check('quiet-overview');
  await follow('Accounts');
  await page.getByText('New account').click();
  await fill('Id', 'shop');
  await fill('Name', MARKUP);
  await fill('Domains', 'https://example.com');
  await press('Create account');
  assert.match(await page.locator('#domains-note .error').textContent(), /is not a domain/);
  await check('accounts');
  await fill('Domains', 'Example.com\nbücher.test');
  await press('Create account');
  await sees('Domains: example.com, xn--bcher-kva.test.');
  await follow('Sub-accounts');
  await check('suborgs');
  await follow('Settings');
  await page.getByLabel('Status').selectOption('dormant');
  await fill('Keep events for', '30d');
  await fill('Mail alerts to', 'ops@example.com');
  await press('Save');
  const { org } = await server.call('orgs/shop');
  assert.deepEqual([org.status, org.name, org.domains.length], ['dormant', MARKUP, 2]);
  assert.deepEqual([org.retentionSeconds, org.alertEmails], [30 * 86_400, ['ops@example.com']]);
  await check('settings');
  await press('Make a link');
  await sees(`${server.url}/console/link/`);
  await check('link');
  await follow('Settings');
  await press('Delete account');
  assert.equal((await server.call('orgs')).orgs.length, 1);

  await server.publish({});
  await page.goto('/console/org/acme/events/1');
  await press('Erase');
  assert.deepEqual((await server.call('org/acme/events')).events, []);

  await page.goto('/console');
  await follow('Event types');
  await page.getByText('New type').click();
  await fill('Name', 'invoice.sent');
  await fill('JSON Schema', '{"required": ["total"]}');
  await press('Register type');
  await check('types');
  await follow('invoice.sent');
  await fill('Description', MARKUP);
  await check('type');
  await press('Save');
  const { eventType } = await server.call('eventTypes/invoice.sent');
  assert.deepEqual([eventType.description, eventType.schema], [MARKUP, { required: ['total'] }]);

  await follow('Keys');
  await fill('Name', MARKUP);
  await page.getByLabel('read', { exact: true }).check();
  await press('Create key');
  const headers = { Authorization: `Bearer ${await page.locator('.highlight code').textContent()}` };
  const tryKey = async () => (await fetch(`${server.url}/v1/org/acme/events`, { headers })).status;
  assert.equal(await tryKey(), 200);
  await check('keys');
  await press('Revoke');
  assert.equal(await tryKey(), 401);
  await press('Sign out');
  await page.getByLabel('Token').waitFor();
  await page.goto('/docs');
  await page.getByRole('heading', { name: 'Publish an event' }).click();
  await sees('curl "$HOOKLOG_URL/v1/org/acme/events"');
  await check('docs');
  await fill('Search the reference', 'overlapSeconds');
  await press('Search');
  assert.deepEqual(await page.locator('h3').allTextContents(), ['Rotate the secret', 'Rotation']);
  await check('docs-search');
});

// Every form of the console, sent empty and with wrong values. An error stands beside its control, in the form's words.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';

import { launchBrowser, openTab } from './browser.mjs';
import { ADMIN_TOKEN, ROOT, startReceiver, startServer } from './support.mjs';

const openApi = await readFile(join(ROOT, 'openapi/openapi.json'), 'utf8');
const camelCaseFields = new Set(openApi.match(/(?<=")[a-z]+[A-Z]\w*(?=": \{)/g));
const API_WORDS = /\bnull\b|\b(GET|POST|PUT|DELETE)\b|\/v1\b| \/[a-z]+[A-Z]|the request\b|\b(sub-)?orgs?\b|\bprofiles?\b|oauth2|\baws\b|invalid (type|value)|struct |\b[iuf](32|64)\b/;
const WRONG = ['', 'no such thing!', '-1', '1.5', '***', '[1]', '{"a": [[]]}', '{{ data.id }}', 'a\0b', 'x'.repeat(17_000)];
/** Wrong values that get past a control's first check. */
const NEARLY_RIGHT = {
  destination: ['amqp://u:p@127.0.0.1:1', 'http://127.0.0.2:1/', 'http://127.0.0.1:1/{{ data.id }}', 'nats://127.0.0.1:1/a', 'amqp://u:p@127.0.0.1:1/?ssl=1'],
  headers: ['A: ***', 'Host: a', 'Authorization: a', 'A: 1\nA: 2', 'A: {{ data.id }}'],
  template: ['{{ data.id', '{{ payload.id }}'],
  versions: ['[{}]', '[{"apiVersion": "3"}]', '[{"apiVersion": "1", "set": 1}]'],
  until: ['2001-01-01'],
  'oauth2.tokenUrl': ['http://u:p@127.0.0.1:1/'],
  'oauth2.params': ['scope=a'],
  'oauth2.headers': ['Authorization: a', 'A: ***'],
};

/** Runs in the page. It sends the form as a browser would, with some values replaced, and reads the errors. */
async function sendForm(button, values) {
  const fields = new URLSearchParams(new FormData(button.form, button));
  fields.delete('once');
  for (const [name, value] of Object.entries(values)) fields.set(name, value);
  const url = (button.form.getAttribute('action') ?? button.ownerDocument.location.pathname).split('#')[0];
  const isPost = button.form.getAttribute('method') === 'post';
  const answer = await fetch(isPost ? url : `${url}?${fields}`, { redirect: 'manual', ...(isPost && { method: 'POST', body: fields }) });
  const page = new button.ownerDocument.defaultView.DOMParser().parseFromString(await answer.text(), 'text/html');
  const errors = [...page.querySelectorAll('[role=alert]')].map((error) => ({
    text: error.textContent,
    code: [...error.querySelectorAll('code')].map((code) => code.textContent),
    beside: error.closest('.field')?.querySelector('[name]').name,
    isFolded: error.closest('details:not([open])') !== null,
  }));
  return { status: answer.status, errors, names: [...fields.keys()] };
}

test('no error names a route, a JSON field or null, and each stands beside its control', async (t) => {
  const server = await startServer(t, ['--smtp-url', 'smtp://127.0.0.1:1', '--mail-from', 'alerts@example.com']);
  const { url } = await startReceiver(t);
  const { page, fill, press } = await openTab(await launchBrowser(t, server.url), [server.url]);
  await page.goto('/console');
  await fill('Token', ADMIN_TOKEN);
  await press('Sign in');
  const faults = [];
  let button;

  async function open(path, name) {
    await page.goto(`/console/${path}`);
    button = await page.getByRole('button', { name, exact: true, includeHidden: true }).last().elementHandle();
  }

  /** Returns the error, if the form was refused. */
  async function send(values) {
    const { status, errors, names } = await button.evaluate(sendForm, values);
    if (status < 400) return undefined;
    const [error] = errors;
    const words = error?.text.replace(/"[^"]*"/g, '') ?? '';
    const isFine = status < 500 && errors.length === 1 && error.beside && !error.isFolded && !API_WORDS.test(words);
    const namesField = words.split(/\W/).some((word) => camelCaseFields.has(word)) || error?.code.some((code) => names.includes(code));
    // The older versions are typed as JSON, so their errors may name its members.
    if (!isFine || (namesField && error.beside !== 'versions')) faults.push(`${page.url()} ${JSON.stringify(values).slice(-100)}: ${status} ${JSON.stringify(errors)}`);
    return error;
  }

  async function refuses(values, beside, words) {
    const error = await send(values);
    if (error?.beside !== beside || !words.test(error.text)) faults.push(`${JSON.stringify(values)}: ${JSON.stringify(error)}, not ${words} at ${beside}`);
  }

  /** Sends the form as it is, and then with each wrong value in each control for text. */
  async function tryAll(path, name, { valid = {}, only = /./ } = {}) {
    await open(path, name);
    await send({});
    const controls = await button.evaluate(({ form }) => [...form.querySelectorAll('textarea, input[name]:not([type]), [type=search]')].map((control) => control.name));
    assert.ok(controls.length > 0, path);
    for (const control of controls.filter((own) => only.test(own))) {
      for (const value of [...WRONG, ...(NEARLY_RIGHT[control] ?? [])]) {
        const error = await send({ ...(valid instanceof Function ? valid() : valid), [control]: value });
        const group = (own) => own?.split('.')[0];
        if (error && value !== '' && group(error.beside) !== group(control)) faults.push(`${path}: the error at ${control} is beside ${error.beside}: ${error.text}`);
      }
    }
  }

  const add = 'org/acme/hooks/new';
  const grant = { 'oauth2.tokenUrl': url, 'oauth2.clientId': 'a', 'oauth2.clientSecret': 'b' };
  await tryAll(add, 'Add hook', { valid: { destination: url, ...grant }, only: /^(?!eventId)/ });
  await refuses({}, 'destination', /^“Destination” is required\.$/);
  await refuses({ destination: url, eventTypes: '' }, 'eventTypes', /^Choose at least one type\.$/);
  for (const [values, beside, words] of [
    [{ timeoutSeconds: '99' }, 'timeoutSeconds', /^“Timeout in seconds” must be from 1 to 60/],
    [{ maxConcurrency: '1.5' }, 'maxConcurrency', /must be a whole number/],
    [{ 'oauth2.scope': 'a' }, 'oauth2.tokenUrl', /^“Token URL” is required/],
    [{ 'batch.maxEvents': '5', template: '{"a": 1}' }, 'batch.maxEvents', /template sends no batches/],
    [{ 'batch.maxEvents': '5', body: 'data' }, 'batch.maxEvents', /whole event/],
    [{ 'batch.maxEvents': '5', contentType: 'form' }, 'batch.maxEvents', /content type/],
    [{ 'batch.maxEvents': '5', 'batch.maxWaitSeconds': '99' }, 'batch.maxWaitSeconds', /^“Seconds to wait for more” must/],
    [{ bare: 'true' }, 'signaturePrefix', /no prefix/],
    [{ profile: 'stripe', signing: 'ed25519' }, 'signing', /Standard Webhooks/],
    [{ destination: url.replace('//', '//u:p@'), ...grant }, 'oauth2.tokenUrl', /both a token and/],
    [{ secret: 'short' }, 'secret', /have one generated/],
  ]) await refuses({ destination: url, ...values }, beside, words);
  const key = { 'aws.accessKeyId': 'a', 'aws.secretAccessKey': 'b' };
  await tryAll(`${add}?hookType=sqs`, 'Add hook', { valid: { destination: url, ...key }, only: /^(destination|aws)/ });
  await refuses({ destination: url }, 'aws.accessKeyId', /^“Access key id” is required/);
  await tryAll(`${add}?hookType=amqp`, 'Add hook', { valid: { destination: 'amqp://u:p@127.0.0.1:1' }, only: /^(destination|exchange|topic)/ });
  await tryAll(`${add}?hookType=nats`, 'Add hook', { valid: { destination: 'nats://127.0.0.1:1' }, only: /^(destination|topic)/ });
  await tryAll(`${add}?profile=slack`, 'Add hook', { valid: { destination: url }, only: /^(destination|template)/ });
  await tryAll(add, 'Preview', { valid: { type: 'test' }, only: /^(template|eventId)/ });

  const hook = `org/acme/hooks/${(await server.addHook({ destination: url, oauth2: { tokenUrl: url, clientId: 'a', clientSecret: 'b' } })).id}`;
  await open(`${hook}/edit`, 'Save');
  await refuses({ destination: '' }, 'destination', /is required/);
  await refuses({ secret: `whsec_${'A'.repeat(32)}` }, 'secret', /rotate it on the hook's page/);
  await refuses({ signing: 'ed25519' }, 'secret', /does not fit/);
  await refuses({ 'oauth2.tokenUrl': 'http://127.0.0.1:1/' }, 'oauth2.clientSecret', /enter this again/);
  await open(`org/acme/hooks/${(await server.addHook({ hookType: 'sqs', destination: url, aws: { accessKeyId: 'a', secretAccessKey: 'b' } })).id}/edit`, 'Save');
  await refuses({ destination: 'http://127.0.0.1:1/queue' }, 'aws.accessKeyId', /secrets again/);
  await tryAll(hook, 'Replay…', { valid: { since: '2h' } });
  await tryAll(hook, 'Rotate secret');
  await open(hook, 'Send ping');
  await refuses({ type: 'order.paid' }, 'type', /has no example/);

  await tryAll('org/acme/events', 'Search', { valid: { since: '2h' } });
  await tryAll('org/acme/deliveries', 'Filter');
  await tryAll('org/acme/types', 'Save');
  await tryAll('org/acme/settings', 'Save');
  await refuses({ retentionSeconds: '0s' }, 'retentionSeconds', /at least a second/);
  await tryAll('accounts', 'Create account', { valid: () => ({ id: randomUUID(), autoEnable: 'true' }) });
  await tryAll('org/acme/suborgs', 'Create sub-account', { only: /^id/ });
  await tryAll('keys', 'Create key', { valid: { scopes: 'read' } });
  await refuses({ scopes: 'admin', org: 'acme' }, 'org', /belongs to no account/);
  await tryAll('types', 'Register type', { only: /^name/ });
  await tryAll('types/order.paid', 'Save', { valid: { apiVersion: '2', versions: '' } });
  await open('types/order.paid', 'Save');
  await refuses({ apiVersion: '', versions: '[{"apiVersion": "1"}]' }, 'apiVersion', /older versions/);
  for (const [path, name] of [['audit', 'Filter'], ['usage', 'Filter'], ['open', 'Open'], ['find', 'Search']]) await tryAll(path, name, { valid: { since: '2h' } });
  for (const path of ['accounts', 'keys']) await tryAll(path, 'Search');
  assert.deepEqual(faults, []);
});

test('a time is taken as the console prints it, in any language and zone', async (t) => {
  const server = await startServer(t);
  await server.publish({});
  const { page, fill, press } = await openTab(await launchBrowser(t, server.url, { locale: 'de-DE', timezoneId: 'Asia/Kolkata' }), [server.url]);
  await page.goto((await server.call('org/acme/consoleLinks', {})).url);
  await page.getByText('No hooks yet').waitFor();
  await page.goto('/console/org/acme/events/1');
  const [published, expires] = await page.locator('.lead time').allTextContents();
  await page.goto('/console/org/acme/events?type=*');
  for (const [since, until, count] of [[published, published, 1], [published, expires, 1], [expires, '', 0], ['yesterday', 'Now', 1]]) {
    await fill('Since', since);
    await fill('Until', until);
    await press('Filter');
    assert.deepEqual([await page.locator('.event').count(), await page.getByRole('alert').allTextContents()], [count, []], `${since} to ${until}`);
  }
});

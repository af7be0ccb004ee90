import assert from 'node:assert/strict';
import { test } from 'node:test';

import HardenizeApi from '@hardenize/api';

import { startReceiver, startServer } from './support.mjs';

async function connect(t) {
  const server = await startServer(t);
  const { org } = await server.call('orgs/acme', { allowSuborgs: true, generateApiCredentials: true });
  const { username: user, password: pass } = org.apiCredentials;
  return { server, client: new HardenizeApi({ url: server.url, org: 'acme', user, pass }) };
}

const data = async (call) => (await (await call).fetchResults()).data;

test("Hardenize's client completes its ten event calls", async (t) => {
  const [{ server, client }, receiver] = [await connect(t), await startReceiver(t)];
  await server.call('eventTypes', { name: 'order.sent' });
  const sent = async () => (await data(client.getEventTypes())).eventTypes.find(({ name }) => name === 'order.sent');
  assert.equal((await sent()).enabled, false);
  await client.updateEventType('order.sent', { enabled: true });
  assert.equal((await sent()).enabled, true);

  const settings = { hookType: 'webhook', destination: receiver.url, eventTypes: ['order.sent'] };
  const { eventHook } = await data(client.createEventHook(settings));
  assert.deepEqual((await data(client.getEventHooks())).eventHooks.map(({ id }) => id), [eventHook.id]);
  assert.deepEqual((await data(client.getEventHookDestinations())).eventDestinations, [
    { hookType: 'webhook', destination: receiver.url },
  ]);

  const { id } = await server.publish({ parcel: 7 }, 'order.sent');
  const pushed = JSON.parse((await receiver.next()).body);
  assert.deepEqual((await data(client.getEvents({ type: 'order.sent', since: '2020-01-01', limit: 5 }))).events, [pushed]);
  assert.deepEqual((await data(client.getEvent(id))).event, pushed);

  assert.equal((await data(client.testEventHook(eventHook.id))).success, true);
  const spoiled = await data(client.testEventHook(eventHook.id, { invalid: 'hookId' }));
  assert.notEqual(spoiled.request.headers['Hooklog-Hook-Id'], eventHook.id);
  assert.equal((await data(client.updateEventHook(eventHook.id, { status: 'disabled' }))).eventHook.status, 'disabled');
  await client.deleteEventHook(eventHook.id);
  assert.deepEqual((await data(client.getEventHooks())).eventHooks, []);
  await assert.rejects(client.createEventHook({ eventTypes: ['*'] }), /"destination" param/);
});

test("Hardenize's client completes its four sub-org calls", async (t) => {
  const { server, client } = await connect(t);
  const { org } = await data(client.createSubOrg('branch', { name: 'Branch', generateApiCredentials: true }));
  const { username: user, password: pass } = org.apiCredentials;
  const branch = new HardenizeApi({ url: server.url, org: 'branch', user, pass });
  assert.deepEqual((await data(branch.getEvents())).events, []);
  assert.equal((await data(client.updateSubOrg('branch', { status: 'dormant' }))).org.status, 'dormant');
  assert.deepEqual((await data(client.getSubOrgs())).orgs.map(({ id, name }) => [id, name]), [['branch', 'Branch']]);
  await client.deleteSubOrg('branch');
  assert.deepEqual((await data(client.getSubOrgs())).orgs, []);
});

// Each client library is built into its package and installed in an empty folder, where its README's examples run.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdtemp, readFile, readdir, rm, symlink, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';

import { ADMIN_TOKEN, ROOT, launch, run, startServer, waitFor } from './support.mjs';

const execute = (cwd, program, ...args) => execFileSync(program, args, { cwd, stdio: ['ignore', 'pipe', 'pipe'] });
const built = async (folder, ending) => join(folder, (await readdir(folder)).find((name) => name.endsWith(ending)));

const TOOLS = join(ROOT, 'clients/typescript/node_modules');
const Database = createRequire(`${TOOLS}/`)('libsql');
const typeCheck = (folder, file) => execute(folder, join(TOOLS, '.bin/tsc'), '--strict', '--module', 'node16', '--skipLibCheck', file);

/** `install` puts the package from `source` into `folder`. `example` and `receiver` give the command that runs such code there. */
const LANGUAGES = {
  typescript: {
    async install(source, folder) {
      execute(source, 'npm', 'pack', '--pack-destination', folder);
      await writeFile(join(folder, 'package.json'), '{"type": "module"}');
      execute(folder, 'npm', 'install', '--no-audit', '--no-fund', await built(folder, '.tgz'));
      for (const name of ['express', 'libsql']) await symlink(join(TOOLS, name), join(folder, 'node_modules', name));
    },
    async example(folder, code) {
      await writeFile(join(folder, 'example.ts'), code);
      typeCheck(folder, 'example.ts');
      return ['node', 'example.js'];
    },
    async receiver(folder, code) {
      await writeFile(join(folder, 'receiver.js'), code);
      return { command: ['node', 'receiver.js'], port: /port: (\d+)/ };
    },
  },
  python: {
    async install(source, folder) {
      execute(source, 'python3', '-m', 'build', '--outdir', folder);
      execute(folder, 'python3', '-m', 'venv', '--without-pip', 'venv');
      const requirements = await readFile(join(ROOT, 'tests/outside/requirements.txt'), 'utf8');
      execute(folder, 'python3', '-m', 'pip', '--python', 'venv/bin/python', 'install', await built(folder, '.whl'), /^flask==.*/m.exec(requirements)[0]);
    },
    async example(folder, code) {
      await writeFile(join(folder, 'example.py'), code);
      return [join(folder, 'venv/bin/python'), '-u', 'example.py'];
    },
    async receiver(folder, code) {
      await writeFile(join(folder, 'app.py'), code);
      return { command: [join(folder, 'venv/bin/python'), '-m', 'flask', 'run'], port: /127.0.0.1:(\d+)/, from: 'stderr' };
    },
  },
};

const listeningOn = (port) => ({ PORT: String(port), FLASK_RUN_PORT: String(port), FORCE_COLOR: '0' });

/** Makes the consumer hang between its record of the sale of 13 and that sale, with its transaction open. */
const HANG_AT_13 = `CREATE TRIGGER hang BEFORE INSERT ON sales WHEN NEW.total = 13 BEGIN
  SELECT count(*) FROM (WITH RECURSIVE forever(n) AS (SELECT 1 UNION ALL SELECT n FROM forever) SELECT n FROM forever); END`;

/** TypeScript that compiles to CommonJS, and so loads the package with `require`. */
const JEST_TEST = `
import { ApiError, Hooklog, verifyWebhook } from '@hooklog/client';
declare const test: any, expect: any, Buffer: any, process: any;

test('the client works', async () => {
  const hooklog = new Hooklog();
  expect(await hooklog.publish('acme', { type: 'order.paid', data: { list: [new Date(0)] } })).toEqual({ result: 'stored', id: 1 });
  await expect(hooklog.publish('acme', { type: 'order.payd', data: {} })).rejects.toBeInstanceOf(ApiError);
  await expect(hooklog.publish('acme', { type: 'order.paid', data: new Map() })).rejects.toThrow('a Map');
  const path = { org: 'acme', id: process.env.HOOK };
  const { request } = (await hooklog.api.POST('/v1/org/{org}/eventHooks/{id}/preview', { params: { path }, body: { eventId: 1 } })).data!;
  verifyWebhook({ secret: process.env.WEBHOOK_SECRET, body: Buffer.from(request.body), headers: request.headers });
});`;

/** Holds the server's port until somebody has tried it. It awaits the request, since Node 20's `fetch` can miss an earlier hang-up. */
async function hangUpOnce(url) {
  const standIn = createServer((socket) => socket.once('data', () => socket.destroy())).listen(new URL(url).port, '127.0.0.1');
  await once(standIn, 'listening');
  return { tried: once(standIn, 'connection').then(() => once(standIn.close(), 'close')) };
}

for (const [name, language] of Object.entries(LANGUAGES)) {
  describe(`the ${name} package`, () => {
    const source = join(ROOT, 'clients', name);
    let folder, examples;
    before(async () => {
      folder = await mkdtemp(join(tmpdir(), 'hooklog-client-'));
      examples = [...(await readFile(join(source, 'README.md'), 'utf8')).matchAll(/```(?:js|python)\n(.*?)```/gs)].map(([, code]) => code);
      await language.install(source, folder);
    });
    after(() => rm(folder, { recursive: true }));

    test('runs its example through a restart of the server', async (t) => {
      const [command, server] = [await language.example(folder, examples[0]), await startServer(t)];
      await server.kill();
      const { tried } = await hangUpOnce(server.url);
      const program = run(t, command, { cwd: folder, env: { HOOKLOG_URL: server.url, HOOKLOG_TOKEN: ADMIN_TOKEN, no_proxy: '*' } });
      const nextLine = async () => (await program.next(/.+/))[0];
      await tried;
      await server.start();
      assert.equal(await nextLine(), 'stored');
      assert.match(await nextLine(), /^\d+ 42$/);

      await server.kill();
      await server.start();
      await server.publish({ total: 43 });
      assert.match(await nextLine(), /^\d+ 43$/);
    });

    test('has a receiver that takes 1 MiB, and answers 401 to a wrong signature', async (t) => {
      const [{ command, port, from }, server] = [await language.receiver(folder, examples.find((code) => /verify_?webhook/i.test(code))), await startServer(t)];
      const secret = `whsec_${Buffer.alloc(32, 7).toString('base64')}`;
      const options = { cwd: folder, from, env: { WEBHOOK_SECRET: secret, ...listeningOn(0) } };
      const destination = `http://127.0.0.1:${await launch(t, command, port, options)}/webhooks`;
      const hook = await server.addHook({ destination, secret, retry: { delays: [] } });
      await server.publish({ padding: 'x'.repeat((1 << 20) - 20) });
      const delivery = await waitFor('the delivery', async () => (await server.call('org/acme/deliveries')).deliveries[0]);
      assert.equal(delivery.status, 'succeeded');
      for (const invalid of ['signature', 'payload']) {
        assert.equal((await server.call(`${hook.path}/test`, { invalid })).response.status, 401);
      }
      assert.equal((await fetch(destination, { method: 'POST' })).status, 401);
    });

    test('has a consumer that handles each event once, through an outage and a kill -9', async (t) => {
      const { command, port: portPattern, from } = await language.receiver(folder, examples.find((code) => /verify_?events/i.test(code)));
      const server = await startServer(t);
      const hook = await server.addHook({ destination: server.url, batch: {}, retry: { delays: [] } });
      const env = { HOOKLOG_URL: server.url, HOOKLOG_TOKEN: ADMIN_TOKEN, HOOK_ID: hook.id, WEBHOOK_SECRET: hook.secret, no_proxy: '*' };
      const startConsumer = async (port) => {
        const consumer = run(t, command, { cwd: folder, from, env: { ...env, ...listeningOn(port) } });
        t.after(consumer.kill);
        return { ...consumer, port: (await consumer.next(portPattern))[1] };
      };
      const totals = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index);
      const sell = (first, last) => server.call('events', { events: totals(first, last).map((total) => ({ org: 'acme', type: 'order.paid', data: { total } })) });
      const count = async (status) => (await server.call(`org/acme/deliveries?status=${status}`)).deliveries.length;

      const { port, kill } = await startConsumer(0);
      await server.call(hook.path, { destination: `http://127.0.0.1:${port}/webhooks` });
      const shop = new Database(join(folder, 'shop.db'));
      t.after(() => shop.close());
      shop.exec(`PRAGMA busy_timeout = 30000; ${HANG_AT_13}`);
      const sales = () => shop.prepare('SELECT total FROM sales ORDER BY total').all().map(({ total }) => total);
      await sell(1, 10);
      await waitFor('the first batch', async () => (await count('succeeded')) === 10);
      assert.equal((await server.call(`${hook.path}/test`, {})).response.status, 204);
      assert.equal((await server.call(`${hook.path}/test`, { invalid: 'signature' })).response.status, 401);

      // It dies with two events of this batch committed, one half done, and none answered.
      await sell(11, 15);
      await waitFor('the open transaction', () => sales().length === 12 && existsSync(join(folder, 'shop.db-journal')));
      await kill();
      shop.exec('DROP TRIGGER hang');
      await sell(16, 20);
      await waitFor('push to give up', async () => (await count('failed')) === 10);

      await server.kill();
      await startConsumer(port);
      await server.start();
      await sell(21, 25);
      await waitFor('the rest', async () => (await server.call(`${hook.path}/undelivered`)).events.length === 0);
      assert.deepEqual(sales(), totals(1, 25));
      assert.deepEqual([await count('acknowledged'), await count('succeeded')], [10, 15]);
    });

    if (name !== 'typescript') return;
    test('loads with require, under Jest', async (t) => {
      const server = await startServer(t);
      const hook = await server.addHook({ destination: server.url, status: 'disabled' });
      await writeFile(join(folder, 'client.test.cts'), JEST_TEST);
      typeCheck(folder, 'client.test.cts');
      const env = { HOOKLOG_URL: server.url, HOOKLOG_TOKEN: ADMIN_TOKEN, HOOK: hook.id, WEBHOOK_SECRET: hook.secret };
      const jest = run(t, [join(TOOLS, '.bin/jest'), '--no-cache', '--testRegex', 'test.cjs$'], { cwd: folder, from: 'stderr', env });
      await jest.next(/Tests: +1 passed, 1 total/);
    });
  });
}

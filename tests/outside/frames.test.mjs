// The manual's frame and the manual's nginx, with TLS, in Chromium and Firefox. Puppeteer drives both, since Playwright
// needs its own build of Firefox.
import assert from 'node:assert/strict';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';

import puppeteer from 'puppeteer-core';

import { CHROMIUM, CHROMIUM_FLAGS, FIREFOX } from './browser.mjs';
import { freePort, startNginx, startSite } from './sites.mjs';
import { ROOT, startReceiver, startServer, waitFor } from './support.mjs';

const BROWSERS = {
  Chromium: (downloadPath) => ({
    executablePath: CHROMIUM,
    args: [...CHROMIUM_FLAGS, '--no-sandbox', '--ignore-certificate-errors'],
    downloadBehavior: { policy: 'allow', downloadPath },
  }),
  Firefox: (downloadPath) => ({
    browser: 'firefox',
    executablePath: FIREFOX,
    acceptInsecureCerts: true,
    extraPrefsFirefox: {
      // A frame's cookies are partitioned, as they are for Firefox's users.
      'network.cookie.cookieBehavior': 5,
      'network.dns.forceResolve': '127.0.0.1',
      'network.proxy.type': 0,
      'browser.download.folderList': 2,
      'browser.download.dir': downloadPath,
    },
  }),
};

const fromManual = async (page, pattern) => pattern.exec(await readFile(join(ROOT, 'docs', page), 'utf8'))[1];

/** What a person does in the page's frame. */
function hands(page) {
  const frame = () => page.frames()[1];
  // A page that is being replaced answers with an error.
  const ask = (question) => frame()?.evaluate(question).catch(() => false);
  const isLoaded = () => ask("document.readyState === 'complete'");
  const sees = async (text) => {
    await waitFor(`the text ${text}`, () => ask(`document.body.innerText.includes(${JSON.stringify(text)})`));
    await waitFor('the page to load', isLoaded);
  };
  const click = async (text) => {
    const target = await frame().waitForSelector(`xpath///*[self::a or self::button or self::summary][normalize-space() = "${text}"]`);
    await waitFor('the mouse to arrive', () => target.hover().then(() => target.evaluate((element) => element.matches(':hover'))));
    await target.click();
  };
  return { frame, sees, click };
}

for (const [name, options] of Object.entries(BROWSERS)) {
  test(`a customer uses the portal in ${name}`, async (t) => {
    const [site, port, receiver] = [await startSite(t), await freePort(), await startReceiver(t, () => 500)];
    const server = await startServer(t, ['--embed-origins', site.origin, '--public-url', `https://hooks.test:${port}`]);
    await server.call('eventTypes/order.paid', { schema: { required: ['total'] } });
    const location = (await fromManual('operations.md', /```nginx\n([^`]+)```/)).replace('http://127.0.0.1:8080', server.url);
    await startNginx(t, port, `listen 127.0.0.1:${port} ssl; ssl_certificate tls.pem; ssl_certificate_key tls.pem; ${location}`);
    const sandbox = await fromManual('portal.md', /`(allow-forms [^`]+)`/);
    const { url } = await server.call('org/acme/consoleLinks', {});
    const html = (await fromManual('portal.md', /```html\n([^`]+)```/)).replace('"THE LINK"', `"${url}" sandbox="${sandbox}"`);

    const downloads = await mkdtemp(join(tmpdir(), 'downloads-'));
    const downloaded = (file) => waitFor(file, () => readFile(join(downloads, file), 'utf8').then(JSON.parse).catch(() => false));
    const browser = await puppeteer.launch({ ...options(downloads), defaultViewport: { width: 1200, height: 1600 } });
    t.after(() => browser.close().then(() => rm(downloads, { recursive: true })));
    const page = await browser.newPage();
    const questions = [];
    page.on('dialog', (dialog) => questions.push(dialog.message()) && dialog.accept());
    await page.goto(site.showing(html));
    const { frame, sees, click } = hands(page);

    await sees('No hooks yet');
    assert.match(await frame().evaluate('location.pathname'), /^\/console\/s\/[0-9a-f]{16}\//, 'the session is in a cookie');
    await click('Add hook');
    await sees('Where should it go?');
    await click('Add hook');
    await sees('“Destination” is required');
    await frame().type('#destination', receiver.url);
    await click('Add hook');
    await sees('Hook added');
    const [hook] = (await server.call('org/acme/eventHooks')).eventHooks;

    await click('Event types');
    await sees('Only events of an enabled type');
    await click('Fields');
    await click('Download the JSON Schema');
    assert.deepEqual(await downloaded('order.paid.schema.json'), { required: ['total'] });

    await frame().evaluate(`location.assign('events?hook=${hook.id}')`);
    await sees('Get the undelivered events');
    await click('Live tail');
    await server.publish({ total: 42 });
    await sees('total: 42');
    await click('Download');
    assert.deepEqual((await downloaded('events.jsonl')).data, { total: 42 });

    await frame().evaluate(`location.assign('hooks/${hook.id}')`);
    await sees('Test ping');
    await click('Delete');
    await sees('Hook deleted');
    assert.equal(questions.length, 1);
  });
}

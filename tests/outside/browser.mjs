// Chromium, with third-party cookies blocked. With SCREENSHOTS set to a folder, each page that is checked is saved there.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';

import axe from 'axe-core';
import { chromium } from 'playwright-core';

import { ADMIN_TOKEN, waitFor } from './support.mjs';

export const MARKUP = '<img src=x onerror=alert(1)><b>bold</b>';
const BLOCK_THIRD_PARTY_COOKIES = { profile: { cookie_controls_mode: 1, block_third_party_cookies: true } };
const onPath = (program) => process.env.PATH.split(delimiter).map((folder) => join(folder, program)).find(existsSync);
export const CHROMIUM = process.env.CHROMIUM ?? onPath('chromium');
export const FIREFOX = process.env.FIREFOX ?? onPath('firefox-esr') ?? onPath('firefox');
export const CHROMIUM_FLAGS = ['--host-resolver-rules=MAP *.test 127.0.0.1', '--no-proxy-server', '--test-third-party-cookie-phaseout'];

/** Names under `.test` lead to loopback. */
export async function launchBrowser(t, baseURL, options = {}) {
  const profile = await mkdtemp(join(tmpdir(), 'chromium-'));
  await mkdir(join(profile, 'Default'));
  await writeFile(join(profile, 'Default/Preferences'), JSON.stringify(BLOCK_THIRD_PARTY_COOKIES));
  const browser = await chromium.launchPersistentContext(profile, { executablePath: CHROMIUM, args: CHROMIUM_FLAGS, baseURL, ...options });
  t.after(() => browser.close().then(() => rm(profile, { recursive: true, maxRetries: 5 })));
  return browser;
}

/** A tab in which nothing may be fetched from elsewhere than these places. */
export async function openTab(browser, places) {
  const [page, faults] = [await browser.newPage(), []];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('console', (message) => /Content Security Policy/.test(message.text()) && faults.push(message.text()));
  page.on('request', (request) => places.some((place) => request.url().startsWith(place)) || faults.push(request.url()));
  page.on('dialog', (dialog) => (dialog.type() === 'confirm' ? dialog.accept() : faults.push('an alert')));
  return { ...hands(page.mainFrame(), faults), inFrame: () => hands(page.frames()[1], faults) };
}

export async function openBrowser(t, url) {
  return openTab(await launchBrowser(t, url), [url]);
}

/** `questions` collects the text of each confirmation. */
export async function openAsAdmin(t, url, options = {}, token = ADMIN_TOKEN) {
  const tab = await openTab(await launchBrowser(t, url, options), [url]);
  const questions = [];
  tab.page.on('dialog', (dialog) => questions.push(dialog.message()));
  await tab.page.goto('/console');
  await tab.fill('Token', token);
  await tab.press('Sign in');
  return { ...tab, questions };
}

/** Until it has drawn a frame's new page, Chromium gives the mouse to the page around it. */
async function click(target) {
  await waitFor('the mouse to arrive', () => target.hover().then(() => target.evaluate((element) => element.matches(':hover'))));
  await target.click();
}

function hands(frame, faults) {
  const page = frame.page();
  const navigate = (action) => Promise.all([frame.waitForNavigation(), action()]);
  const button = (name) => frame.getByRole('button', { name, exact: true });
  return {
    page,
    frame,
    navigate,
    follow: (name) => navigate(() => click(frame.getByRole('link', { name, exact: true }).last())),
    press: (name) => navigate(() => click(button(name))),
    toggle: (name) => click(button(name)),
    fill: (label, value) => frame.getByLabel(label, { exact: true }).fill(value),
    sees: (text) => frame.getByText(text).filter({ visible: true }).first().waitFor(),
    /** What holds for every page. axe sees two of the four views, and with `isThorough` the contrast of the others too. */
    async check(name, { isThorough = false } = {}) {
      assert.equal(await frame.locator('b:not(.route b), img:not(.brand img)').count(), 0, `${name} renders somebody's markup`);
      await frame.evaluate(axe.source);
      for (const [size, width, colorScheme] of [['phone', 375, 'dark'], ['phone', 375, 'light'], ['desktop', 1200, 'dark'], ['desktop', 1200, 'light']]) {
        const view = `${name}-${size}-${colorScheme}`;
        await page.setViewportSize({ width, height: 760 });
        await page.emulateMedia({ colorScheme });
        assert.equal(await frame.locator('html').evaluate((root) => root.scrollWidth - root.clientWidth), 0, `${view} is too wide`);
        if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, `${view}.png`), fullPage: true });
        if ((size === 'phone') === (colorScheme === 'dark')) assert.deepEqual(await seriousViolations(frame), [], view);
        else if (isThorough) assert.deepEqual(await seriousViolations(frame, { runOnly: ['color-contrast', 'link-in-text-block'] }), [], view);
      }
      assert.deepEqual(faults, []);
    },
  };
}

async function seriousViolations(frame, options = {}) {
  const { violations } = await frame.evaluate(`axe.run(${JSON.stringify({ resultTypes: ['violations'], preload: false, ...options })})`);
  const serious = violations.filter(({ impact }) => impact === 'serious' || impact === 'critical');
  return serious.flatMap(({ id, nodes }) => nodes.map(({ html, failureSummary }) => `${id}: ${html.slice(0, 200)}: ${failureSummary}`));
}

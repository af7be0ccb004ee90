// Every page works without this. It adds local times, confirmations, copy buttons, the live tail and parts that refresh.

// All in milliseconds.
const FIRST_REFRESH = 500;
const SLOWEST_REFRESH = 10_000;
const TAIL_REFRESH = 1000;
const ANSWER_TIMEOUT = 10_000;
/** A second click must meet the same button, so nothing changes for this long after a form was sent. */
const STILL_AFTER_SUBMIT = 5000;

let submittedAt = -Infinity;

/** @param {number} milliseconds */
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** @param {string} selector */
const all = (selector) => [...document.querySelectorAll(selector)].filter((found) => found instanceof HTMLElement);

/**
 * Leaves out the date if it is today.
 * @param {string} text
 * @param {boolean} isShort
 */
function localTime(text, isShort) {
  const time = new Date(text);
  const isToday = time.toDateString() === new Date().toDateString();
  // The console's own language, in the form that its fields for times read.
  return time.toLocaleString('en-GB', {
    ...(isToday ? { second: isShort ? undefined : '2-digit' } : { day: 'numeric', month: 'short', year: isShort ? undefined : 'numeric' }),
    hour: '2-digit',
    minute: '2-digit',
    hourCycle: 'h23',
    timeZoneName: isShort ? undefined : 'short',
  });
}

/** @param {Document | HTMLElement} page */
function withLocalTimes(page) {
  for (const time of page.querySelectorAll('time')) time.textContent = localTime(time.dateTime, 'short' in time.dataset);
  for (const title of page.querySelectorAll('title[data-start]')) {
    title.textContent = title.textContent.replace(/.* UTC/, localTime(title.getAttribute('data-start') ?? '', true));
  }
}

/** @param {Document | HTMLElement} page */
function enhance(page) {
  withLocalTimes(page);
  for (const button of page.querySelectorAll('[data-copy]')) button.toggleAttribute('hidden', !navigator.clipboard);
}

/** Each part that can be refreshed, as the server last wrote it. */
const written = new Map(all('[data-live], [data-follows], [data-tailed]').map((part) => [part, part.innerHTML]));

// A sign-in link continues by itself, but not while the browser only loads it in advance.
for (const form of all('[data-automatic]')) {
  const send = () => {
    form.hidden = true;
    if (form instanceof HTMLFormElement) form.submit();
  };
  if ('prerendering' in document && document.prerendering) document.addEventListener('prerenderingchange', send);
  else send();
}

enhance(document);

for (const field of all('[name="zone"]')) field.setAttribute('value', Intl.DateTimeFormat().resolvedOptions().timeZone);

for (const picker of all('.time [type="datetime-local"]')) {
  const field = picker.previousElementSibling;
  if (!(picker instanceof HTMLInputElement) || !(field instanceof HTMLInputElement)) continue;
  picker.hidden = false;
  picker.addEventListener('input', () => (field.value = picker.value.replace('T', ' ')));
}

document.addEventListener('submit', (event) => {
  const question = event.submitter?.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
  else submittedAt = performance.now();
});

// Choosing single types beside "every type" would change nothing, so each choice clears the other.
document.addEventListener('input', ({ target }) => {
  if (!(target instanceof HTMLInputElement) || target.name !== 'eventTypes') return;
  for (const box of all('[name="eventTypes"]:checked')) {
    if (box instanceof HTMLInputElement && (box.value === '*') !== (target.value === '*')) box.checked = false;
  }
});

// A rare format overrides the common one, so choosing a common one clears it.
document.addEventListener('input', ({ target }) => {
  const rare = document.getElementById('rareProfile');
  if (target instanceof HTMLSelectElement && target.name === 'profile' && rare instanceof HTMLSelectElement) rare.value = '';
});

// Enter in the preview's own fields must not save the hook.
document.addEventListener('keydown', (event) => {
  if (event.key !== 'Enter' || !(event.target instanceof HTMLElement) || !event.target.closest('#preview')) return;
  event.preventDefault();
  all('[value="preview"]')[0]?.click();
});

document.addEventListener('click', async ({ target: button }) => {
  if (!(button instanceof HTMLElement) || !('copy' in button.dataset)) return;
  const value = button.previousElementSibling;
  const isCopied = await navigator.clipboard.writeText(value?.textContent ?? '').then(() => true, () => false);
  // A frame may not be allowed to copy.
  if (!isCopied && value) getSelection()?.selectAllChildren(value);
  button.textContent = isCopied ? 'Copied' : 'Selected';
  await pause(1500);
  button.textContent = 'Copy';
});

/**
 * Returns the page, or why there is none.
 * @param {string | URL} url
 * @returns {Promise<Document | keyof TROUBLES>}
 */
async function load(url) {
  try {
    const answer = await fetch(url, { redirect: 'manual', signal: AbortSignal.timeout(ANSWER_TIMEOUT) });
    if (answer.type === 'opaqueredirect') return 'redirected';
    if (answer.status === 403) return 'refused';
    if (answer.status === 404) return 'gone';
    return answer.ok ? new DOMParser().parseFromString(await answer.text(), 'text/html') : 'silent';
  } catch {
    return 'silent';
  }
}

/** This page as it is now, and not as the result of a form. */
const plainUrl = new URL(location.href);
plainUrl.hash = '';
plainUrl.searchParams.delete('result');
plainUrl.searchParams.delete('hooklog_notice');

const TROUBLES = {
  silent: 'The server does not answer. This page keeps trying.',
  redirected: 'Your session has ended.',
  refused: 'Your session has ended, or your account is suspended.',
  gone: 'What it shows has been deleted, or has expired.',
};
let confirmedOn = new Date();

/** @param {keyof TROUBLES | null} trouble */
function showTrouble(trouble) {
  if (document.body.dataset.stale === (trouble ?? undefined)) return;
  document.getElementById('stale')?.remove();
  if (!trouble) return void delete document.body.dataset.stale;
  document.body.dataset.stale = trouble;
  const banner = Object.assign(document.createElement('p'), { id: 'stale', role: 'alert' });
  banner.append(`This page has not been updated since ${localTime(confirmedOn.toISOString(), false)}. ${TROUBLES[trouble]} `);
  if (trouble === 'redirected') {
    banner.append(Object.assign(document.createElement('a'), { href: plainUrl, textContent: 'Sign in again' }));
  }
  document.getElementById('main')?.prepend(banner);
}

/**
 * @param {HTMLElement} part
 * @param {Document} page
 */
function replace(part, page) {
  const fresh = page.getElementById(part.id);
  const html = fresh?.innerHTML ?? '';
  const selection = getSelection();
  if (html === written.get(part) || (selection?.isCollapsed === false && selection.containsNode(part, true))) return;
  const focused = part.contains(document.activeElement) ? document.activeElement : null;
  written.set(part, html);
  part.replaceChildren(...(fresh?.childNodes ?? []));
  enhance(part);
  const same = [...part.querySelectorAll('a, button, pre')].find((other) => other.isEqualNode(focused));
  if (same instanceof HTMLElement) same.focus({ preventScroll: true });
}

/**
 * Brings these parts up to date, or says that they are not.
 * @param {HTMLElement[]} parts
 */
async function update(parts) {
  let page = await load(plainUrl);
  // Leaving the page breaks a request too.
  if (page === 'silent') page = await pause(FIRST_REFRESH).then(() => load(plainUrl));
  if (performance.now() - submittedAt < STILL_AFTER_SUBMIT) return;
  if (typeof page === 'string') return showTrouble(page);
  confirmedOn = new Date();
  showTrouble(null);
  // Every response has a new token for its forms. That alone is no change.
  const token = document.querySelector('[name="once"]')?.getAttribute('value');
  if (token) for (const field of page.querySelectorAll('[name="once"]')) field.setAttribute('value', token);
  for (const part of [...parts, ...all('[data-follows]')]) replace(part, page);
}

/**
 * Waits, but only until a hidden page is shown again.
 * @param {number} milliseconds
 */
async function rest(milliseconds) {
  const done = new AbortController();
  const shown = new Promise((resolve) => document.addEventListener('visibilitychange', resolve, { signal: done.signal }));
  await (document.hidden ? shown : Promise.race([pause(milliseconds), shown]));
  done.abort();
}

/**
 * Repeats the work while the page is shown, briskly at first.
 * @param {() => Promise<unknown>} work
 * @param {() => boolean} isWanted
 */
async function repeat(work, isWanted, slowest = SLOWEST_REFRESH) {
  for (let delay = FIRST_REFRESH; isWanted(); delay = Math.min(delay * 1.5, slowest)) {
    await rest(delay);
    const start = performance.now();
    if (!document.hidden && isWanted()) await work();
    // A page that is costly to make is asked for less often.
    await pause(Math.min(performance.now() - start, SLOWEST_REFRESH));
  }
}

for (const button of all('[data-tail]')) {
  let clicks = 0;
  button.hidden = false;
  button.addEventListener('click', () => {
    const own = ++clicks;
    const isOn = own % 2 === 1;
    button.ariaPressed = String(isOn);
    if (isOn) repeat(() => update(all('[data-tailed]')), () => clicks === own, TAIL_REFRESH);
    else showTrouble(null);
  });
}

/** The server redirects from a page whose secret is dead, or that it no longer keeps. */
async function hideDeadSecrets() {
  const page = await load(location.href);
  if (page instanceof Document || page === 'silent') return;
  for (const secret of all('[data-secret]')) {
    secret.removeAttribute('data-secret');
    secret.replaceChildren('No longer shown: it has been replaced or used up, or its time on this page is over.');
  }
}

repeat(() => update(all('[data-live]')), () => all('[data-live]').length > 0);
repeat(hideDeadSecrets, () => all('[data-secret]').length > 0);

// Back may bring a page out of the browser's memory, with whatever it showed then.
addEventListener('pageshow', ({ persisted }) => persisted && location.reload());

// Every page works without this. It adds local times, confirmations, copy buttons, the live tail and parts that refresh.

const MAX_TAILED_EVENTS = 200;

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

/** @param {Document} page */
function withLocalTimes(page) {
  for (const time of page.querySelectorAll('time')) time.textContent = localTime(time.dateTime, 'short' in time.dataset);
  for (const title of page.querySelectorAll('title[data-start]')) {
    title.textContent = title.textContent.replace(/.* UTC/, localTime(title.getAttribute('data-start') ?? '', true));
  }
  return page;
}

/** @param {Response} answer */
const parse = async (answer) => withLocalTimes(new DOMParser().parseFromString(await answer.text(), 'text/html'));

// A sign-in link continues by itself, but not while the browser only loads it in advance.
for (const form of all('[data-automatic]')) {
  const send = () => {
    form.hidden = true;
    if (form instanceof HTMLFormElement) form.submit();
  };
  if ('prerendering' in document && document.prerendering) document.addEventListener('prerenderingchange', send);
  else send();
}

withLocalTimes(document);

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

for (const button of all('[data-copy]')) {
  button.hidden = !navigator.clipboard;
  button.addEventListener('click', async () => {
    const value = button.previousElementSibling;
    const isCopied = await navigator.clipboard.writeText(value?.textContent ?? '').then(() => true, () => false);
    // A frame may not be allowed to copy.
    if (!isCopied && value) getSelection()?.selectAllChildren(value);
    button.textContent = isCopied ? 'Copied' : 'Selected';
    await pause(1500);
    button.textContent = 'Copy';
  });
}

/**
 * @param {HTMLElement} button
 * @param {AbortSignal} signal
 */
async function tail(button, signal) {
  const [list] = all('#events');
  const query = new URLSearchParams(location.search);
  while (!signal.aborted) {
    query.set('after', button.dataset.after ?? '');
    const answer = await fetch(`${button.dataset.tail}?${query}`, { signal }).catch(() => null);
    if (answer?.redirected) return location.reload();
    const next = answer?.headers.get('Hooklog-Next');
    const page = answer && next ? await parse(answer).catch(() => null) : null;
    if (page && next) {
      button.dataset.after = next;
      if (page.body.firstChild) list.querySelector('.empty')?.remove();
      list.prepend(...page.body.children);
      // Paging on from here would skip what is dropped.
      for (const old of [...list.children].slice(MAX_TAILED_EVENTS)) {
        old.remove();
        document.querySelector('.pager')?.remove();
      }
    }
    await pause(page ? 200 : 3000);
  }
}

for (const button of all('[data-tail]')) {
  /** @type {AbortController | null} */
  let running = null;
  button.hidden = false;
  button.addEventListener('click', () => {
    running?.abort();
    running = running ? null : new AbortController();
    button.ariaPressed = String(running !== null);
    if (running) tail(button, running.signal);
  });
}

/** Brings the page's live parts up to date, briskly at first. */
async function refresh() {
  const parts = all('[data-live]');
  for (let delay = 500; parts.length > 0; delay = Math.min(delay * 1.5, 10_000)) {
    await pause(delay);
    const answer = document.hidden ? null : await fetch(parts.at(-1)?.dataset.live ?? '').catch(() => null);
    if (answer?.redirected) return;
    const page = answer?.ok ? await parse(answer) : null;
    for (const part of parts) {
      const fresh = page?.getElementById(part.id);
      const inUse = part.contains(document.activeElement) || getSelection()?.isCollapsed === false;
      if (fresh && !inUse && !fresh.isEqualNode(part)) part.replaceChildren(...fresh.childNodes);
    }
  }
}

refresh();

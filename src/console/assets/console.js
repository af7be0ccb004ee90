// Every page works without this. It adds confirmations, copy buttons, the live tail and parts that refresh.

const MAX_TAILED_EVENTS = 200;

/** @param {number} milliseconds */
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** @param {string} selector */
const all = (selector) => [...document.querySelectorAll(selector)].filter((found) => found instanceof HTMLElement);

/** @param {Response} answer */
const parse = async (answer) => new DOMParser().parseFromString(await answer.text(), 'text/html');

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

// Runs the manual's shell examples against the real binary, and checks the links of every Markdown file.
//
// A page's `sh` blocks run in order, in one shell, in an empty folder. A page that links to the README's walk-through starts
// where that ends. Two marks change what happens to a block:
//
// - `<!-- not run: REASON -->` on the line before it. Only its hooklog flags are checked, against `--help`.
// - A `json output`, `jsonl output` or `text output` block after it. The real output must have the same shape. In JSON, a `…` at the
//   end of an object stands for further members.
import assert from 'node:assert/strict';
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { describe, test } from 'node:test';

import { BINARY, ROOT } from './support.mjs';

const WALK_THROUGH_LINK = '(../README.md#walk-through)';
const ALSO_ON_POSTGRESQL = ['docs/versions.md'];
/** After this, the walk-through's server uses PostgreSQL. */
const USE_POSTGRESQL = {
  place: 'choosing PostgreSQL',
  code: `mkdir hooklog-data; openssl rand -hex 24 >hooklog-data/admin-token
export HOOKLOG_DATABASE_URL=$DATABASE_URL HOOKLOG_ADMIN_TOKEN_FILE=hooklog-data/admin-token HOOKLOG_SECRET_KEY=$(openssl rand -hex 32)
`,
};
const CODE_BLOCK = /^(?<mark> *<!-- not run: .+ -->\n)? *```(?<language>.*)\n(?<code>[^]*?)^ *```$/gm;
const LANGUAGES = ['sh', 'json output', 'jsonl output', 'text output', 'text', 'json', 'js', 'python', 'http', 'html', 'nginx', 'yaml'];

/** Lets the examples run as written: servers go to the background on free ports, and the manual's addresses are mapped to those. */
const PRELUDE = String.raw`
set -euo pipefail
server= server_address= receiver_address= others=
trap 'kill $server $others 2>/dev/null || true; wait' EXIT

# Runs hooklog in the background, until it has printed a line that matches $1. Sets $pid and $address.
start() {
  local ready=$1 log
  log=$(mktemp -p "$OUTPUT")
  shift
  "$BINARY" "$@" >"$log" 2>&1 &
  pid=$!
  until grep -q "$ready" "$log"; do
    kill -0 $pid || { cat "$log" >&2; return 1; }
    sleep 0.02
  done
  address=$(sed -n "s|^$ready http://||p" "$log")
}

stop_server() {
  if [ -n "$server" ]; then kill $server; wait $server; server=; fi
}

with_real_addresses() {
  local words=() word
  for word in "$@"; do
    words+=("$(sed -E "s/127.0.0.1:8080/$server_address/g; s/127.0.0.1:9000|localhost:3000/$receiver_address/g" <<<"$word")")
  done
  command "${'$'}{words[@]}"
}

hooklog() {
  case $1 in
    serve)
      stop_server
      start 'listening on' "$@" --listen 127.0.0.1:0
      server=$pid server_address=$address
      export HOOKLOG_URL=http://$address ;;
    receive)
      start 'receiving on' "$@" --listen 127.0.0.1:0
      others+=" $pid" receiver_address=$address ;;
    listen)
      start '[Ss]ecret' $(with_real_addresses echo "$@")
      others+=" $pid" ;;
    compact | migrate)
      stop_server
      "$BINARY" "$@" ;;
    *) with_real_addresses "$BINARY" "$@" ;;
  esac
}

# Examples refer to the hook that was last created through the API as $HOOK_ID.
remember_hook() {
  local id
  id=$(sed -n 's/^{"eventHook":{"id":"\([^"]*\)".*/\1/p' "$1")
  [ -z "$id" ] || HOOK_ID=$id
}

# The README says "cargo run --release --" for "hooklog".
cargo() { shift 3; hooklog "$@"; }
curl() { with_real_addresses curl --silent --show-error --fail-with-body --connect-to ::127.0.0.1: "$@"; }
psql() { command psql --set ON_ERROR_STOP=1 "$@"; }

hooklog receive
# Until a page starts a server, no command may fall back on the default address.
export HOOKLOG_URL=http://127.0.0.1:0
`;

const read = (file) => readFileSync(resolve(ROOT, file), 'utf8');
const withoutCodeBlocks = (markdown) => markdown.replace(CODE_BLOCK, '');

const listed = execFileSync('git', ['ls-files', '--cached', '--others', '--exclude-standard', '*.md'], { cwd: ROOT, encoding: 'utf8' });
const MARKDOWN_FILES = listed.trim().split('\n');
const PAGES = MARKDOWN_FILES.filter((file) => /^(README|docs\/.*)\.md$/.test(file) && file !== 'docs/architecture.md');

/** The page's shell examples, each with the output that the page shows for it, if any. */
function examplesOf(page) {
  const [markdown, examples] = [read(page), []];
  for (const { groups, index } of markdown.matchAll(CODE_BLOCK)) {
    const { mark, language, code } = groups;
    const place = `${page}:${markdown.slice(0, index).split('\n').length}`;
    assert.ok(LANGUAGES.includes(language), `${place}: a block in "${language}" would escape this test`);
    if (language === 'sh') examples.push({ place, code, runs: !mark });
    if (language.endsWith(' output')) {
      assert.ok(examples.at(-1)?.runs && !examples.at(-1).shown, `${place}: no example that runs has this output`);
      examples.at(-1).shown = { format: language.split(' ')[0], text: code };
    }
  }
  return examples;
}

/** Runs the examples in one shell, and returns what each printed. */
function runExamples(t, examples) {
  const folder = mkdtempSync(join(tmpdir(), 'hooklog-manual-'));
  t.after(() => rmSync(folder, { recursive: true }));
  const [cwd, output] = [join(folder, 'work'), join(folder, 'output')];
  [cwd, output].forEach((path) => mkdirSync(path));
  symlinkSync(join(ROOT, 'schema'), join(cwd, 'schema'));
  writeFileSync(join(cwd, 'logo.svg'), '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 1 1"/>');

  const code = examples.map((example) => example.code).join('');
  const databases = [...new Set(code.match(/(?<=\$)\w*DATABASE_URL/g))];
  const script = [
    PRELUDE,
    ...databases.map((name) => `psql -q "$HOOKLOG_TEST_POSTGRES" -c 'CREATE DATABASE "${name}"'; ${name}=$(dirname "$HOOKLOG_TEST_POSTGRES")/${name}`),
    'unset HOOKLOG_TEST_POSTGRES HOOKLOG_TEST_PG_CTL',
    ...examples.map((example, at) => `{\n${example.code}} >"$OUTPUT/${at}"\nremember_hook "$OUTPUT/${at}"`),
  ];
  writeFileSync(join(folder, 'examples.sh'), script.join('\n'));

  // On a timeout, `timeout` ends the shell together with everything that the shell started.
  const shell = ['timeout', '60', 'bash', join(folder, 'examples.sh')];
  const [program, ...args] = databases.length > 0 ? [join(ROOT, 'scripts/with-postgres'), ...shell] : shell;
  const env = { PATH: process.env.PATH, HOME: folder, BINARY: resolve(BINARY), OUTPUT: output };
  const { status, stderr } = spawnSync(program, args, { cwd, env, encoding: 'utf8', stdio: ['ignore', 'ignore', 'pipe'] });
  const printed = examples.map((_, at) => join(output, String(at))).filter(existsSync).map(read);
  assert.equal(status, 0, `${examples[printed.length - 1]?.place ?? 'setting up'} failed:\n${printed.at(-1)}\n${stderr}`);
  return printed;
}

function assertOnlyLoopback({ place, code }) {
  for (const [, host] of code.matchAll(/\w:\/\/([^\s/'"]+)/g)) {
    assert.match(host, /^(127\.0\.0\.1:(8080|9000)|localhost:3000)$/, `${place}: an example that runs may name only this test's own servers`);
  }
}

const kindOf = (value) => (value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value);

function assertSameShape(real, shown, where) {
  assert.equal(kindOf(real), kindOf(shown), where);
  if (kindOf(shown) !== 'object' && kindOf(shown) !== 'array') return;
  const keys = Object.keys(shown).filter((key) => key !== '…');
  const realKeys = Object.keys(real).filter((key) => !('…' in shown) || keys.includes(key));
  assert.deepEqual(realKeys.sort(), keys.sort(), `${where} has ${realKeys}, but the page shows ${keys}`);
  for (const key of keys) assertSameShape(real[key], shown[key], `${where}.${key}`);
}

function assertOutput(printed, { place, shown: { format, text } }) {
  const lines = (output) => output.trim().split('\n');
  if (format === 'text') {
    // A table: the same headings, and as many rows.
    const outline = (table) => [lines(table)[0].split(/ +/), lines(table).length];
    assert.deepEqual(outline(printed), outline(text), `${place} printed:\n${printed}`);
    return;
  }
  const parse = (output) => (format === 'jsonl' ? lines(output) : [output]).map((json) => JSON.parse(json.replaceAll('…}', '"…": 0}')));
  assertSameShape(parse(printed), parse(text), `${place}: output`);
}

const helpTexts = new Map();

/** The help of the subcommand that these words start with. */
function helpOf(words, path = []) {
  const name = path.join(' ');
  if (!helpTexts.has(name)) helpTexts.set(name, execFileSync(BINARY, [...path, '--help'], { encoding: 'utf8', env: {} }));
  const help = helpTexts.get(name);
  const subcommands = help.match(/^Commands:\n[^]*?\n\n/m)?.[0].match(/(?<=^ {2})\S+/gm) ?? [];
  if (subcommands.includes(words[0])) return helpOf(words.slice(1), [...path, words[0]]);
  assert.ok(subcommands.length === 0 || !/^[a-z]/.test(words[0] ?? ''), `hooklog ${name} has no subcommand ${words[0]}`);
  return help;
}

function assertFlagsExist(code, place) {
  for (const [command, rest] of code.replaceAll('\\\n', ' ').matchAll(/^(?:\w+=\S+ )*(?:hooklog|cargo run --release --) ([^#|\n]*)/gm)) {
    const words = rest.trim().split(/\s+/);
    const flags = helpOf(words).match(/(?<=^ +(?:-\w, )?|alias: )--[\w-]+/gm);
    for (const flag of words.filter((word) => word.startsWith('--'))) {
      assert.ok(flags.includes(flag), `${place}: "${command.trim()}" has no flag ${flag}`);
    }
  }
}

describe('the examples', () => {
  const walkThrough = examplesOf('README.md').filter((example) => example.runs);

  for (const page of PAGES) {
    test(`of ${page} work`, (t) => {
      const [markdown, all] = [read(page), examplesOf(page)];
      const [own, marked] = [all.filter((example) => example.runs), all.filter((example) => !example.runs)];
      t.diagnostic(`${own.length} run, ${marked.length} marked as not run`);
      for (const { code, place } of marked) assertFlagsExist(code, place);
      for (const [, code] of withoutCodeBlocks(markdown).matchAll(/`([^`]+)`/g)) assertFlagsExist(code, page);
      if (own.length === 0) return;

      const examples = markdown.includes(WALK_THROUGH_LINK) ? [...walkThrough, ...own] : own;
      examples.forEach(assertOnlyLoopback);
      for (const run of ALSO_ON_POSTGRESQL.includes(page) ? [examples, [USE_POSTGRESQL, ...examples]] : [examples]) {
        const printed = runExamples(t, run);
        run.forEach((example, at) => example.shown && assertOutput(printed[at], example));
      }
    });
  }
});

/** The anchors that GitHub gives the file's headings. */
function anchorsOf(file) {
  const anchors = [];
  for (const [, heading] of withoutCodeBlocks(read(file)).matchAll(/^#+ (.*)/gm)) {
    const slug = heading.replace(/\]\(.*?\)/g, '').toLowerCase().replace(/[^\p{L}\p{N} _-]/gu, '').replaceAll(' ', '-');
    let anchor = slug;
    for (let repeat = 1; anchors.includes(anchor); repeat++) anchor = `${slug}-${repeat}`;
    anchors.push(anchor);
  }
  return anchors;
}

/** An external link is checked for its syntax only, and never fetched. */
function isBroken(link, file) {
  if (/^[a-z]+:/.test(link)) return !/^https?:\/\/[^\s/]\S*$/.test(link) || !URL.canParse(link);
  const [path, anchor] = link.split('#');
  const target = path === '' ? join(ROOT, file) : join(ROOT, dirname(file), decodeURIComponent(path));
  return !existsSync(target) || (anchor !== undefined && !(target.endsWith('.md') && anchorsOf(target).includes(anchor)));
}

test('every link leads somewhere', () => {
  const broken = MARKDOWN_FILES.flatMap((file) => {
    const prose = withoutCodeBlocks(read(file)).replace(/`[^`]*`/g, '');
    const links = prose.match(/(?<=\]\()[^)]*|(?<=<)https?:[^>]*|(?<=^\[.+\]: )\S+/gm) ?? [];
    return links.filter((link) => isBroken(link, file)).map((link) => `${file}: ${link}`);
  });
  assert.deepEqual(broken, []);
});

// What stands around the portal: another company's site, and nginx.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { run, waitFor } from './support.mjs';

/** A site whose page is whatever its query says. */
export async function startSite(t) {
  const server = createServer((request, response) => {
    response.writeHead(200, { 'Content-Type': 'text/html' }).end(new URL(request.url, 'http://site').searchParams.get('html'));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  const origin = `http://localhost:${server.address().port}`;
  const showing = (html) => `${origin}/?${new URLSearchParams({ html })}`;
  const framing = (url) => showing(`<body style="margin: 0"><iframe src="${url}" style="width: 100%; height: 99vh; border: 0"></iframe>`);
  return { origin, showing, framing };
}

export async function freePort() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** `site` is the content of its `server` block. It may use `tls.pem`, which has a certificate and its key. */
export async function startNginx(t, port, site) {
  const folder = await mkdtemp(join(tmpdir(), 'nginx-'));
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hooks.test -keyout - -out -';
  await writeFile(join(folder, 'tls.pem'), execFileSync('openssl', request.split(' '), { stdio: 'pipe' }));
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path .;`).join(' ');
  await writeFile(join(folder, 'nginx.conf'), `daemon off; master_process off; pid nginx.pid; events {} http { access_log off; ${temporary} server { ${site} } }`);
  run(t, ['/usr/sbin/nginx', '-e', 'stderr', '-c', 'nginx.conf', '-p', folder]);
  t.after(() => rm(folder, { recursive: true }));
  await waitFor('nginx', () => fetch(`http://127.0.0.1:${port}/`).then(() => true, () => false));
}

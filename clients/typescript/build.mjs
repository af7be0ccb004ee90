// Writes the package twice: as ES modules in dist, and as CommonJS in dist/cjs.
import { execSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';

import { buildSync } from 'esbuild';

execSync('tsc', { stdio: 'inherit' });
execSync('tsc --emitDeclarationOnly --outDir dist/cjs', { stdio: 'inherit' });
// tsc would leave the .mjs files as ES modules. openapi-fetch is bundled, since its default export differs in CommonJS.
buildSync({ entryPoints: ['src/index.ts'], outfile: 'dist/cjs/index.js', bundle: true, platform: 'node', keepNames: true });
writeFileSync('dist/cjs/package.json', '{"type": "commonjs"}\n');

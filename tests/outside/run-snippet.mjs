// Calls a snippet's verify() with each list of arguments on standard input, and prints the verdicts.
import { json } from 'node:stream/consumers';

const { verify } = await import(process.argv[2]);
const calls = await json(process.stdin);
console.log(JSON.stringify(calls.map(([key, body, ...headers]) => verify(key, Buffer.from(body), ...headers))));

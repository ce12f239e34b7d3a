import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { CryptoClient } from 'espgate/ocf';
import { espgate } from '../../../network/support/gateway.js';

export function newFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), 'espgate-'));
  t.teardown(() => rmSync(folder, { recursive: true }));
  return folder;
}

/** Runs `espgate crypto serve`, and resolves once it has said its first line. */
export async function serve(t, socket, ...options) {
  const [node, ...args] = espgate('crypto', 'serve', '--socket', socket, ...options);
  const child = spawn(node, args, { env: {}, stdio: ['ignore', 'ignore', 'pipe'] });
  const exited = once(child, 'exit').then(([code]) => code);
  const stop = (signal) => (child.kill(signal), exited);
  t.teardown(() => stop('SIGTERM'));
  const said = String((await once(child.stderr, 'data'))[0]);
  return { said, exited, stop };
}

export async function connectClient(t, socket) {
  const client = await CryptoClient.connect(socket);
  t.teardown(() => client.close());
  return client;
}

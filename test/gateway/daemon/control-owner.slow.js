// It takes root to become another user, so this is not in control.test.js.
import { execFile } from 'node:child_process';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import t from 'tap';
import { ControlServer } from '#gateway/daemon/control/server.js';

const NOBODY = 65534;
/** It loads the code first, which may lie where only root can read. */
const CLIENT = `
  const { ask } = await import('${import.meta.resolve('#gateway/daemon/control/client.js')}');
  process.setgroups([]);
  process.setuid(${NOBODY});
  console.log(await ask(process.argv[1], { command: 'status' }).catch(({ message }) => message));`;

async function askAsNobody(path) {
  const args = ['--input-type=module', '--eval', CLIENT, path];
  return (await promisify(execFile)(process.execPath, args, { env: {} })).stdout;
}

t.test('another user is refused, even of our group and in an open folder', async (t) => {
  const folder = mkdtempSync(join(tmpdir(), 'espgate-'));
  chmodSync(folder, 0o755);
  const path = join(folder, 'control.sock');
  const server = new ControlServer({ status: () => 'answered' });
  await server.listen(path);
  t.teardown(() => {
    server.close();
    rmSync(folder, { recursive: true });
  });
  t.match(await askAsNobody(path), /is for the gateway's own user. Try again with sudo/);
  chmodSync(path, 0o666);
  t.equal(await askAsNobody(path), 'answered\n', "only the socket's mode stood in the way");
});

// Commands that look for the gateway while none answers. A stand-in holds the namespace's lock.
import t from 'tap';
import { createLab, espgate } from '../../network/support/index.js';

const lab = await createLab(t);
const moduleOf = (name) => import.meta.resolve(`#gateway/daemon/control/${name}.js`);

async function standIn(name, script) {
  const node = await lab.node(name);
  const program = `${script}\nconsole.log('ready');`;
  await node.spawn([process.execPath, '--input-type=module', '-e', program]).waitFor(/ready/);
  return node;
}

t.test('wait finds a gateway that starts after it, on a socket of its own', async (t) => {
  // The first to ask is told of no gateway, and everyone after it of one.
  const node = await standIn(
    'late',
    `import { createServer } from 'node:net';
    import { SOCKET_ADDRESS_BYTES } from '${moduleOf('protocol')}';
    import { ControlServer } from '${moduleOf('server')}';
    const path = '/run/elsewhere.sock';
    await new ControlServer({ status: () => ({ tunnels: [{ state: 'up' }] }) }).listen(path);
    let asked = 0;
    const lock = createServer((asker) => asker.end(asked++ === 0 ? '/run/none' : path));
    lock.listen({ path: '\\0espgate'.padEnd(SOCKET_ADDRESS_BYTES, '.') });`,
  );
  t.match(await node.attempt(espgate('wait', 'lab')), { code: 0, stdout: 'lab is up' });
  const named = espgate('wait', 'lab', '--timeout', '0.3', '--socket', '/run/none');
  t.match(await node.attempt(named), { code: 1, stderr: 'no gateway is running at /run/none' });
});

t.test('a lock that names no socket, as while down runs, is no gateway', async (t) => {
  const node = await standIn(
    'held',
    `await (await import('${moduleOf('lock')}')).lockNamespace();`,
  );
  t.match(await node.attempt(espgate('status')), { code: 1, stderr: 'no gateway is running' });
  t.match(await node.attempt(espgate('down')), { code: 1, stderr: 'already running' });
});

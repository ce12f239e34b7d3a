import t from 'tap';
import { createLab } from '../../network/support/index.js';

const PROGRAM = `
  import { execFileSync } from 'node:child_process';
  import { loadPacketIo } from '#gateway/dataplane/addon.js';
  const ip = (...words) => execFileSync('ip', words, { stdio: 'inherit' });
  const io = loadPacketIo();
  const fd = io.openTun(Buffer.from('tun9'));
  ip('link', 'set', 'tun9', 'up');
  for (const isUp of [0, 1]) {
    io.setCarrier(fd, isUp);
    ip('-brief', 'link', 'show', 'tun9');
  }
  ip('link', 'delete', 'tun9');
  io.setCarrier(fd, 0);`;

t.test('carrier follows setCarrier, and a device that was just deleted is no error', async (t) => {
  const node = await (await createLab(t)).node('g');
  const output = await node.run([process.execPath, '--input-type=module', '--eval', PROGRAM]);
  t.same(output.match(/NO-CARRIER|LOWER_UP/g), ['NO-CARRIER', 'LOWER_UP']);
});

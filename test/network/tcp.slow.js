// The TCP of `stack: userspace` against Linux's own.
import { join } from 'node:path';
import t from 'tap';
import { createLab } from './support/lab.js';

const PROGRAMS = join(import.meta.dirname, 'support/programs');
const IPV4 = { linux: '10.0.0.1', ours: '10.0.0.2' };
const IPV6 = { linux: 'fd00::1', ours: 'fd00::2' };
const OLD = {
  'net.ipv4.tcp_sack': 0,
  'net.ipv4.tcp_timestamps': 0,
  'net.ipv4.tcp_window_scaling': 0,
};

const CASES = {
  '100 MB each way under 5% loss, reordering and duplication, with readers that stall': [
    { ...IPV4, weOpen: true, bytes: 100e6, loss: 5, faults: 5, stalls: true },
  ],
  'IPv6, opened by Linux': [{ ...IPV6, bytes: 5e6, loss: 5, faults: 5, stalls: true }],
  'a peer without options': [{ ...IPV4, bytes: 2e6, loss: 2, faults: 2, stalls: true }, OLD],
};

t.jobs = Object.keys(CASES).length;
for (const [name, [settings, sysctls = {}]] of Object.entries(CASES)) {
  t.test(name, async (t) => {
    const node = await (await createLab(t)).node('host');
    await node.sysctl(sysctls);
    await node.ip(
      'tuntap add tun0 mode tun',
      `address add ${IPV4.linux}/24 dev tun0`,
      `address add ${IPV6.linux}/64 dev tun0`,
      'link set tun0 mtu 1400 txqueuelen 4000 up',
      // On so short a path, Linux would spend most of the test waiting out its least timeout.
      `route replace ${settings.ours} dev tun0 rto_min 10ms`,
    );
    const { code, written, read, counters } = JSON.parse(
      await node.run([
        ...['python3', join(PROGRAMS, 'with-tun.py'), 'tun0'],
        ...[process.execPath, join(PROGRAMS, 'tcp-against-linux.js'), JSON.stringify(settings)],
      ]),
    );
    t.equal(code, undefined);
    t.same(read, written);
    t.ok(counters.retransmissions > 0, JSON.stringify(counters));
  });
}

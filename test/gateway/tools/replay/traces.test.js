// Recordings of other IPsec stacks must replay to exactly the packets that those stacks delivered.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { replay } from 'espgate/replay';
import t from 'tap';
import { readPcap } from './support/pcap.js';
import { hex, LINUX_TRACES, play, ROOT, scratchFile, trace } from './support/traces.js';

const PUBLIC_TRACES = join(ROOT, '../shared/traces/public');
const KEY_FILES = ['sa.xfrm', 'esp_sa', 'secrets.txt', 'ah_sa.txt'];

function casesIn(folder) {
  return readdirSync(folder).filter((name) => existsSync(join(folder, name, 'plain.pcap')));
}

async function replaysToPlain(t, folder, name) {
  const path = (file) => join(folder, name, file);
  for (const keys of KEY_FILES.filter((file) => existsSync(path(file)))) {
    const output = scratchFile();
    const report = await replay({
      capture: path('wire.pcap'),
      sa: path(keys),
      output,
      strict: true,
    });
    t.same([...report.failures, ...report.warnings], [], `${name}, ${keys}: no complaint`);
    t.same(hex(readPcap(output)), hex(readPcap(path('plain.pcap'))), `${name}, ${keys}`);
    const hasNoIntegrityKey = keys === 'secrets.txt' || name === 'esp-no-integrity';
    t.equal(report.verdicts[hasNoIntegrityKey ? 'unverified' : 'ok'], report.packets);
  }
}

t.test('the Linux kernel', async (t) => {
  t.equal(casesIn(LINUX_TRACES).length, 37);
  for (const name of casesIn(LINUX_TRACES)) await replaysToPlain(t, LINUX_TRACES, name);
});

const skip = !existsSync(PUBLIC_TRACES) && 'there is no ../shared/traces';
t.test('public captures', { skip }, async (t) => {
  t.equal(casesIn(PUBLIC_TRACES).length, 12);
  for (const name of casesIn(PUBLIC_TRACES)) await replaysToPlain(t, PUBLIC_TRACES, name);
});

t.test('all recordings interleaved in one capture come out in its order', async (t) => {
  const traces = casesIn(LINUX_TRACES)
    .filter((name) => !name.endsWith('-frag'))
    .map(trace);
  const interleave = (side) => traces[0].plain.flatMap((_, i) => traces.map((one) => one[side][i]));
  const report = await play(interleave('wire'), traces.map(({ dump }) => dump).join(''));
  t.same(report.failures, []);
  t.same(hex(report.output), hex(interleave('plain')));
});

t.test('what --outbound makes of each recording replays to the same packets', async (t) => {
  for (const name of casesIn(LINUX_TRACES)) {
    const { plain, dump } = trace(name);
    const sent = await play(plain, dump, { outbound: true, strict: true });
    t.same(sent.failures, [], name);
    t.same(hex((await play(sent.output, dump, { replayWindow: 32 })).output), hex(plain), name);
  }
});

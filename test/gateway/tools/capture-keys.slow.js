// Every kind of SA, captured with its keys, and a tunnel inside another.
import { existsSync, readFileSync } from 'node:fs';
import t from 'tap';
import {
  createLine,
  espgate,
  manualPair,
  ping,
  startGateway,
} from '../../network/support/index.js';

const IN_WIRESHARK = [
  ...['aes128-sha1', 'aes256-sha384', 'aes128-sha256_96', 'aes192ctr-sha256', '3des-md5'],
  ...['null-sha256', 'aes128-aesxcbc', 'aes256gcm8', 'aes128gcm12'],
];
const KINDS = [
  ...IN_WIRESHARK.map((esp) => ({ esp })),
  ...['chacha20poly1305', 'aes128ccm12', 'aes128gmac', 'aes128gcm16-esn'].map((esp) => ({ esp })),
  { esp: null, ah: 'aesxcbc' },
  { esp: 'aes128gcm16', ipcomp: true },
  {
    esp: 'aes128gcm16',
    via: 't0',
    ends: { g: { address: { 4: '10.1.0.1' } }, p: { address: { 4: '10.2.0.1' } } },
  },
];

const line = await createLine(t);
const { lab, g, p } = line;
const hostOf = (side, index) => `10.${side === 'g' ? 1 : 2}.${index}.1`;
const tunnels = { g: {}, p: {} };
for (const [index, { ends = line, ...kind }] of KINDS.entries()) {
  const pair = manualPair(ends, { ...kind, replay_window: 64 });
  for (const [near, far] of ['gp', 'pg']) {
    const subnets = { local_subnets: hostOf(near, index), remote_subnets: hostOf(far, index) };
    tunnels[near][`t${index}`] = { ...pair[near].tunnels.lab, ...subnets };
    await line[near].ip(`address replace ${hostOf(near, index)} dev lo`);
  }
}
await Promise.all([
  startGateway(g, { tunnels: tunnels.g }),
  startGateway(p, { tunnels: tunnels.p }),
]);

for (const [index, kind] of KINDS.entries()) {
  t.test(JSON.stringify({ ...kind, ends: undefined }), async (t) => {
    const [file, keys, inner] = ['outer', 'keys', 'inner'].map((name) => lab.file(name));
    const capture = g.spawn(espgate('capture', `t${index}`, '-o', file, '--keys', keys));
    await capture.waitFor(/capturing/);
    await ping(g, hostOf('p', index), { size: 500, args: ['-I', hostOf('g', index), '-p', '00'] });
    t.match(await capture.stop(), { code: 0 });

    const keyFiles = [keys, `${keys}.xfrm`].filter(existsSync).flatMap((path) => ['--sa', path]);
    await g.run(espgate('replay', file, ...keyFiles, '-o', inner));
    t.match(await g.run(['tcpdump', '-nr', inner]), /echo request.*echo reply/s);
    if (!IN_WIRESHARK.includes(kind.esp)) return;
    const rows = readFileSync(keys, 'utf8').trim().split('\n');
    const options = [
      'esp.enable_encryption_decode:TRUE',
      ...rows.map((row) => `uat:esp_sa:${row}`),
    ];
    const listing = await g.run(['tshark', '-nr', file, ...options.map((each) => `-o${each}`)]);
    t.match(listing, /Echo \(ping\) request.*Echo \(ping\) reply/s);
  });
}

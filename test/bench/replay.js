// npm run bench:replay: how fast, and in how much memory, a capture is decrypted, against tshark.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { cpus, devNull, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { replay } from 'espgate/replay';
import { pcap } from '../gateway/tools/replay/support/pcap.js';
import { range, udp } from '../ipsec/support/packets.js';
import { median } from './statistics.js';

const ESPGATE = join(import.meta.dirname, '../../dist/gateway/cli/main.js');
const PCAP_HEADER_BYTES = 24;
/** Outer header, ESP with AES-GCM, and the pcap record header. */
const OVERHEAD_BYTES = 72;
const PACKETS_PER_BLOCK = 1000;
const TSHARK = [
  ...['tshark', '-n', '--disable-protocol', 'udp'],
  ...['-o', 'esp.enable_encryption_decode:TRUE', '-o', 'esp.enable_authentication_check:TRUE'],
];

const { values } = parseArgs({
  options: {
    megabytes: { type: 'string', default: '1000' },
    size: { type: 'string', default: '1400' },
    runs: { type: 'string', default: '3' },
  },
});
const [megabytes, size, runs] = [values.megabytes, values.size, values.runs].map(Number);
const folder = mkdtempSync(join(tmpdir(), 'espgate-bench-'));
const sa = join(folder, 'esp_sa');
const packet = udp({ from: '10.1.0.1', to: '10.2.0.1', ports: [9, 9], size });

async function makeCapture(wanted) {
  const block = pcap(range(PACKETS_PER_BLOCK).map(() => packet));
  async function* plain() {
    yield block.subarray(0, PCAP_HEADER_BYTES);
    for (
      let bytes = 0;
      bytes < wanted * 1e6;
      bytes += PACKETS_PER_BLOCK * (size + OVERHEAD_BYTES)
    ) {
      yield block.subarray(PCAP_HEADER_BYTES);
    }
  }
  const path = join(folder, `${wanted}.pcap`);
  const { packets } = await replay({ capture: plain(), sa, output: path, outbound: true });
  return { path, packets, bytes: statSync(path).size };
}

function run(command) {
  // Extra certificates are of no use here, and reading them doubles the time Node takes to start.
  const env = { ...process.env, WIRESHARK_CONFIG_DIR: folder, NODE_EXTRA_CA_CERTS: undefined };
  const result = spawnSync('time', ['-f', '%e %U %S %M', ...command], { env, encoding: 'utf8' });
  if (result.error) throw new Error('this needs time and tshark', { cause: result.error });
  return result;
}

/** Both check each ICV, decrypt, and write the inner packets. Neither looks into their UDP. */
const CONTENDERS = {
  espgate: (path, output) => [process.execPath, ESPGATE, 'replay', path, '--sa', sa, '-o', output],
  tshark: (path, output) => [...TSHARK, '-Q', '-r', path, '-U', 'OSI layer 3', '-w', output],
};

/** Shows that with these options each contender checks the ICV, and writes every plain packet. */
function checkWork({ path, packets }) {
  const [forged, output] = [join(folder, 'forged.pcap'), join(folder, 'checked.pcap')];
  const bytes = readFileSync(path);
  bytes[bytes.length - 1] ^= 1;
  writeFileSync(forged, bytes);
  assert.match(run(CONTENDERS.espgate(forged, output)).stdout, /\b1 bad_icv/);
  const bad = run([
    ...TSHARK,
    '-r',
    forged,
    '-Y',
    'esp.icv_bad == 1',
    '-Tfields',
    '-eframe.number',
  ]);
  assert.equal(bad.stdout, `${packets}\n`);
  for (const [name, command] of Object.entries(CONTENDERS)) {
    run(command(path, output));
    const written = readFileSync(output);
    let count = 0;
    for (let at = -1; (at = written.indexOf(packet, at + 1)) >= 0;) count += 1;
    assert.equal(count, packets, `the plain packets that ${name} wrote`);
  }
}

function sample(contender, { path, packets }, output) {
  const { status, stdout, stderr } = run(CONTENDERS[contender](path, output));
  if (status !== 0) throw new Error(stdout + stderr);
  if (output !== devNull) {
    assert(statSync(output).size > packets * size, `${contender} wrote too little`);
    rmSync(output);
  }
  const [seconds, user, kernel, kilobytes] = stderr
    .trimEnd()
    .split('\n')
    .at(-1)
    .split(' ')
    .map(Number);
  return { seconds, 'CPU seconds': user + kernel, 'peak MB': Math.round(kilobytes / 1024) };
}

/** The contenders take turns, so that a slow minute on the machine hits both. */
function compare(capture, output) {
  const names = Object.keys(CONTENDERS);
  const rounds = range(runs).map(() => names.map((name) => sample(name, capture, output)));
  const medianOf = (index, key) => Number(median(rounds.map((row) => row[index][key])).toFixed(2));
  return names.map((contender, index) => ({
    contender,
    'capture, MB': Math.round(capture.bytes / 1e6),
    output: output === devNull ? devNull : 'a file',
    ...Object.fromEntries(Object.keys(rounds[0][0]).map((key) => [key, medianOf(index, key)])),
    'against tshark': Number((medianOf(1, 'seconds') / medianOf(index, 'seconds')).toFixed(1)),
  }));
}

try {
  const key = `0x${randomBytes(20).toString('hex')}`;
  const cells = [
    'IPv4',
    '192.0.2.1',
    '192.0.2.2',
    '0x00001001',
    'AES-GCM with 16 octet ICV [RFC4106]',
    key,
    'NULL',
    '',
  ];
  writeFileSync(sa, `${cells.map((cell) => `"${cell}"`).join(',')}\n`);
  const [small, large] = [await makeCapture(10), await makeCapture(megabytes)];
  checkWork(small);
  const file = join(folder, 'plain.pcap');
  const rows = [compare(small, file), compare(large, file), compare(large, devNull)].flat();
  console.log(`${cpus()[0].model}; AES-128-GCM, ${size} bytes inside; median of ${runs}`);
  console.table(rows);
} finally {
  rmSync(folder, { recursive: true });
}

import { spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { replay } from 'espgate/replay';
import { pcap, readEthernetPcap, readPcap } from './pcap.js';

export const ROOT = join(import.meta.dirname, '../../../../..');
export const LINUX_TRACES = join(ROOT, 'test/fixtures/linux-traces');
export const ESPGATE = join(ROOT, 'dist/gateway/cli/main.js');

const scratch = mkdtempSync(join(tmpdir(), 'espgate-replay-'));
process.on('exit', () => rmSync(scratch, { recursive: true }));
let files = 0;

export function scratchFile(content) {
  const path = join(scratch, `file-${++files}`);
  if (content !== undefined) writeFileSync(path, content, { mode: 0o600 });
  return path;
}

/** A recording of the Linux kernel: IP packets, the dump, and the fields of its first SA. */
export function trace(name) {
  const folder = join(LINUX_TRACES, name);
  const dump = readFileSync(join(folder, 'sa.xfrm'), 'utf8');
  const field = (shape) => shape.exec(dump)?.[1];
  return {
    wirePath: join(folder, 'wire.pcap'),
    plainPath: join(folder, 'plain.pcap'),
    saPath: join(folder, 'sa.xfrm'),
    wire: readEthernetPcap(join(folder, 'wire.pcap')),
    plain: readPcap(join(folder, 'plain.pcap')),
    dump,
    src: field(/^src (\S+)/),
    dst: field(/ dst (\S+)/),
    spi: field(/ spi (\S+)/),
    key: field(/(?:enc|aead) \S+ (0x\w+)/),
    authKey: field(/auth-trunc \S+ (0x\w+)/),
  };
}

/** Replays raw IP packets, or a whole capture, with the texts of key files. */
export async function play(packets, keys, options = {}) {
  const list = [];
  const report = await replay({
    capture: Array.isArray(packets) ? pcap(packets) : packets,
    sa: [keys].flat().map(scratchFile),
    onPacket: (packet) => list.push(packet),
    ...options,
  });
  return { ...report, list, output: list.flatMap((packet) => packet.output) };
}

export function espgateReplay(args, input) {
  const { status, stdout, stderr } = spawnSync(process.execPath, [ESPGATE, 'replay', ...args], {
    input,
  });
  return { status, bytes: stdout, stdout: stdout.toString(), stderr: stderr.toString() };
}

export function hex(packets) {
  return packets.map((packet) => Buffer.from(packet).toString('hex'));
}

/** The bytes of a file in test/fixtures/replay. */
export function fixture(name) {
  return readFileSync(join(ROOT, 'test/fixtures/replay', name));
}

// Captures and key files: the input is a choice of options, a key file and a capture.
import { readdirSync, readFileSync } from 'node:fs';
import { Writable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { replay } from 'espgate/replay';
import { ConfigError } from '#config/diagnostic.js';
import { Failure } from '#gateway/failure.js';
import { pcap, pcapng } from '../../gateway/tools/replay/support/pcap.js';
import { LINUX_TRACES, trace } from '../../gateway/tools/replay/support/traces.js';
import { joinParts, partsOf } from '../support/input.js';
import { scratchFile } from '../support/scratch.js';

const [OUTBOUND, WINDOW, GZIP] = [1, 2, 4];
/** Link types, each with what comes before an IPv4 packet. */
const LINK_HEADERS = {
  0: '02000000',
  1: `${'02'.repeat(12)}810000010800`,
  113: `${'00'.repeat(14)}0800`,
  276: `0800${'00'.repeat(18)}`,
};

function keyFiles({ src, dst, spi, key, authKey }) {
  const cells = ['IPv4', '192.0.*.*', `${dst}/24`, spi, 'AES-CBC [RFC3602]', key];
  return [
    `"${[...cells, 'HMAC-SHA-1-96 [RFC2404]', authKey, '32-bit', '0'].join('","')}"\n`,
    `-E "0x77@10.0.0.1 3des-cbc-hmac96:${'k'.repeat(24)},${spi}@${dst} aes128-cbc-hmac96:${key}"`,
    `KEY=${key}\nip x s f && ip xfrm state add src ${src} dst ${dst} proto esp spi ${spi} \\
      mode tunnel enc 'cbc(aes)' "$KEY" auth hmac\\(sha1\\) ${authKey} # a comment`,
    `${src} ${dst} ${spi} tunnel hmac-sha1-96 ${authKey}`,
  ];
}

export function seeds() {
  const names = readdirSync(LINUX_TRACES).filter((name) => name !== 'README.md');
  const smallest = (packets) => packets.toSorted((a, b) => a.length - b.length).slice(0, 3);
  const cbc = trace('esp-tunnel-v4-cbc128-sha1');
  const wire = smallest(cbc.wire);
  const linked = ([linkType, header]) => {
    const frames = wire.map((packet) => Buffer.concat([Buffer.from(header, 'hex'), packet]));
    return pcapng(frames, { linkType: Number(linkType), bigEndian: linkType === '1' });
  };
  return [
    ...names.map(trace).map(({ dump, wire, plain }, index) => {
      const options = index % 4 === 0 ? OUTBOUND : index & WINDOW;
      return joinParts([options], dump, pcap(smallest(options === OUTBOUND ? plain : wire)));
    }),
    ...keyFiles(cbc).map((keys) => joinParts([GZIP], keys, pcap(wire, { bigEndian: true }))),
    ...Object.entries(LINK_HEADERS).map((link) => joinParts([0], cbc.dump, linked(link))),
    joinParts([0], cbc.dump, gzipSync(readFileSync(cbc.wirePath))),
  ];
}

export async function fuzz(input) {
  const [[options], keys = '', capture = Buffer.alloc(0)] = partsOf(input);
  // A configuration can name other files, and has a target of its own.
  if (/tunnels|include/.test(keys.toString().replaceAll('\0', ''))) return;
  try {
    await replay({
      capture: options & GZIP ? gzipSync(capture) : capture,
      sa: scratchFile('keys', keys),
      output: new Writable({ write: (_chunk, _encoding, done) => done() }),
      outbound: Boolean(options & OUTBOUND),
      replayWindow: options & WINDOW ? 64 : 0,
    });
  } catch (error) {
    if (!(error instanceof ConfigError || error instanceof Failure)) throw error;
  }
}

// Files of any size. See measure.js for the form of an entry.
import { replay } from 'espgate/replay';
import { importStrongSwan } from '#config/import/index.js';
import { loadConfig } from '#config/load.js';
import { parseCrl } from '#ipsec/pki/crl.js';
import { derIn } from '#ipsec/pki/pem.js';
import { childrenOf, decode, encode, encodeInteger, Tag } from '#ocf/keys/der.js';
import { pcap, pcapng } from '../../gateway/tools/replay/support/pcap.js';
import { trace } from '../../gateway/tools/replay/support/traces.js';
import { range, u32 } from '../../ipsec/support/packets.js';
import { crl } from '../support/pki.js';
import { scratchFile } from '../support/scratch.js';

const MIB = 2 ** 20;
const { wire, dump, spi } = trace('esp-tunnel-v4-gcm128-16');
const lines = (count, line) => range(count).map(line).join('\n');
const host = (first, index) => `${first}.${index >> 16}.${(index >> 8) & 255}.${index & 255}`;

const tunnel = (index) =>
  `  t${index}: { remote: ${host(11, index)}, remote_subnets: ${host(10, index)} }`;
const HEAD =
  "defaults: { psk: 'a secret for these tests', local_subnets: 172.16.0.0/24 }\ntunnels:\n";
const connection = (index) => `conn t${index}
  right=${host(11, index)}
  rightsubnet=${host(10, index)}/32`;
const STARTER = 'conn %default\n  keyexchange=ikev2\n  authby=psk\n  left=192.0.2.1\n  auto=add\n';

function config(text) {
  const file = scratchFile('espgate.yaml', text);
  return () => void loadConfig(file, {});
}

function imported(text) {
  scratchFile('ipsec.secrets', ': PSK "a secret for these tests"\n');
  const file = scratchFile('ipsec.conf', text);
  return () => (importStrongSwan(file, []).yaml ? undefined : 'nothing was imported');
}

/** Files that each include the next. Gives the text of the first. */
function chain(depth, include) {
  for (const level of range(depth)) scratchFile(`level${level}`, include(`level${level + 1}`));
  scratchFile(`level${depth}`, '');
  return include('level1');
}

function replayed(capture, keys = dump) {
  const sa = scratchFile('keys', keys);
  return async () => (await replay({ capture, sa })).failures[0];
}

/** Our CRL, with other bytes in the place of its entries. */
function revoking(entries) {
  const [body, ...signature] = childrenOf(decode(derIn(crl.pem, 'X509 CRL')[0]));
  const fields = childrenOf(body)
    .slice(0, 5)
    .map(({ encoded }) => encoded);
  const rest = signature.map(({ encoded }) => encoded);
  const der = encode(Tag.Sequence, encode(Tag.Sequence, ...fields, entries), ...rest);
  return () => void parseCrl(der);
}

export default {
  'bytes of a configuration': {
    make: (bytes) => config(`${HEAD}${tunnel(0)}\n#${'x'.repeat(bytes)}`),
    within: 15 * MIB,
    beyond: [16 * MIB, /larger than 16384 KiB/],
  },
  'a configuration without end': {
    make: () => () => loadConfig('/dev/zero', {}),
    beyond: [Infinity, /larger than 16384 KiB/],
  },
  'YAML nesting': {
    make: (depth) => config(`tunnels: ${'['.repeat(depth)}`),
    beyond: [MIB, /nested more than 64 deep/],
  },
  'YAML lines': {
    make: (count) => config(`tunnels:${'\n'.repeat(count)}`),
    beyond: [1_000_001, /more than 1000000 lines/],
  },
  'YAML tokens': {
    make: (count) => config(`tunnels: [${'a,'.repeat(count)}]`),
    beyond: [7 * MIB, /more than 4000000 YAML tokens/],
  },
  'YAML aliases': {
    make: (depth) =>
      config(`a0: &a0 x\n${lines(depth, (n) => `a${n + 1}: &a${n + 1} [*a${n}, *a${n}]`)}`),
    beyond: [100, /aliases expand to more than/],
  },
  includes: {
    make: (depth) => config(chain(depth, (name) => `include: ${name}`)),
    beyond: [9, /nested more than 8 deep/],
  },
  tunnels: { make: (count) => config(HEAD + lines(count, tunnel)), within: 2000 },
  'bytes of an import': {
    make: (bytes) => imported(`${STARTER}${connection(0)}\n#${'x'.repeat(bytes)}`),
    within: 15 * MIB,
    beyond: [16 * MIB, /larger than 16384 KiB/],
  },
  'imported includes': {
    make: (depth) => imported(chain(depth, (name) => `include ${name}\n`)),
    beyond: [11, /nested over 10 deep/],
  },
  'imported sections': {
    make: (depth) => imported('a {\n'.repeat(depth)),
    beyond: [MIB, /64 deep/],
  },
  'imported connections': {
    make: (count) => imported(STARTER + lines(count, connection)),
    within: 1000,
  },
  'bytes of a pcap frame': {
    make: (bytes) => replayed(pcap([Buffer.alloc(bytes)], { snapLength: bytes })),
    beyond: [MIB / 4 + 1, /a frame claims 262145 bytes/],
  },
  'bytes of a pcapng block': {
    make: (bytes) => replayed(pcapng([Buffer.alloc(bytes)])),
    beyond: [16 * MIB, /a block claims \d+ bytes/],
  },
  'frames of a capture': {
    make: (count) => replayed(pcap(range(count).map(() => wire[0]))),
    within: 50_000,
  },
  'bytes of a line of keys': {
    make: (bytes) => replayed(pcap(wire), 'x'.repeat(bytes)),
    beyond: [15 * MIB, /longer than 65536 characters/],
  },
  'elements of a DER list': {
    make: (count) => revoking(Buffer.alloc(2 * count)),
    beyond: [8_000_000, /over 4096 elements/],
  },
  'entries of a CRL': {
    make(count) {
      const entries = range(count).map((serial) =>
        encode(Tag.Sequence, encodeInteger(u32(serial))),
      );
      return revoking(encode(Tag.Sequence, Buffer.concat(entries)));
    },
    within: 50_000,
  },
  keys: {
    make: (count) => replayed(pcap(wire), dump + lines(count, (n) => dump.replace(spi, 256 + n))),
    within: 3000,
  },
};

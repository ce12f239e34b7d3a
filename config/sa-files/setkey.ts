// The output of `setkey -D`, from FreeBSD, NetBSD, macOS or Linux's ipsec-tools:
//
//   192.0.2.1 203.0.113.7
//       esp mode=tunnel spi=4660(0x00001234) reqid=1(0x00000001)
//       E: aes-cbc  00010203 …
//       A: hmac-sha2-256  20212223 …
import type { Report } from '../diagnostic.js';
import { BadEntry, entriesAt } from './entry.js';
import type { EntryFields, SaEntry } from './entry.js';
import { namedParams, parseHexKey } from './named-algorithms.js';
import type { NamedKey } from './named-algorithms.js';
import { parseEndpoint, parseNumber } from './values.js';

export const SETKEY_HEADING = /^(esp|esp-udp|ah|ipcomp|tcp)\s+mode=(\w+)\s+spi=(\d+)/;
const ENDS = /^([^\s[]+)(?:\[(\d+)\])?\s+([^\s[]+)(?:\[(\d+)\])?$/;

export function readSetkey(text: string, file: string, report: Report): SaEntry[] {
  const lines = text.split('\n').map((line) => line.trim());
  const filled = [...lines.keys()].filter((index) => lines[index] !== '');
  const starts = filled.filter((_, at) => SETKEY_HEADING.test(lines[filled[at + 1]] ?? ''));
  if (SETKEY_HEADING.test(lines[filled[0]])) starts.unshift(filled[0]);
  return starts.flatMap((start, at) => {
    const record = lines.slice(start, starts.at(at + 1)).filter((line) => line !== '');
    return entriesAt({ file, line: start + 1 }, report, () => readRecord(record));
  });
}

function readRecord([ends, heading = '', ...rest]: string[]): EntryFields[] {
  const [, source, sourcePort, destination, destinationPort] = ENDS.exec(ends) ?? [];
  if (source === undefined) {
    throw new BadEntry('this SA does not begin with its two addresses', 'copy the whole of it');
  }
  const [, kind, mode, spi] = SETKEY_HEADING.exec(heading) ?? [];
  const [cipher, mac] = ['E:', 'A:'].map((label) => keyAfter(label, rest));
  // An SA that is still being negotiated has no keys, and IPComp needs none.
  if (kind === 'ipcomp' || kind === 'tcp' || !(cipher ?? mac)) return [];
  const udp = { sourcePort: Number(sourcePort), destinationPort: Number(destinationPort) };
  const sequence = /^seq=(0x[\da-f]+)/im.exec(rest.join('\n'))?.[1] ?? '0';
  const shared = {
    source: parseEndpoint(source, 'the source'),
    destination: parseEndpoint(destination, 'the destination'),
    mode: mode === 'tunnel' || mode === 'transport' ? mode : undefined,
    udp: kind === 'esp-udp' && udp.sourcePort > 0 && udp.destinationPort > 0 ? udp : undefined,
    sent: { high: 0, low: parseNumber(sequence, 'seq') },
    bundle: `reqid ${/reqid=(\d+)/.exec(heading)?.[1] ?? 0}`,
  } as const;
  const protocol = kind === 'ah' ? 'ah' : 'esp';
  return namedParams(protocol, parseNumber(spi, 'the SPI'), cipher, mac).map((params) => ({
    ...shared,
    params,
  }));
}

/** A terminal may have wrapped a long key. */
function keyAfter(label: string, lines: string[]): NamedKey | undefined {
  const at = lines.findIndex((line) => line.startsWith(label));
  if (at < 0) return undefined;
  const [, name = '', ...words] = lines[at].split(/\s+/);
  for (let next = at + 1; /^[\da-f ]+$/i.test(lines[next] ?? ''); next++) words.push(lines[next]);
  return { name, key: parseHexKey(words.join('')) };
}

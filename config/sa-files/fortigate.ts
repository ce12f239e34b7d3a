// The output of a FortiGate's `diagnose vpn tunnel list`:
//
//   name=branch ver=2 serial=1 192.0.2.1:0->203.0.113.7:0
//     dec: spi=c0a80002 esp=aes key=16 2021…
//          ah=sha256 key=32 3f3e…
//     enc: spi=c0a80001 …
import type { Report } from '../diagnostic.js';
import { BadEntry, entriesAt } from './entry.js';
import type { EntryFields, SaEntry } from './entry.js';
import { namedParams, parseHexKey } from './named-algorithms.js';
import type { NamedKey } from './named-algorithms.js';
import { parseEndpoint, parseNumber } from './values.js';

export const FORTIGATE_SA = /^(dec|enc):\s+spi=(\w+)\s/;
/** Enough for two keys that a narrow terminal has wrapped. */
const MAX_LINES_OF_SA = 12;

export function readFortigate(text: string, file: string, report: Report): SaEntry[] {
  const lines = text.split('\n').map((line) => line.trim());
  let ends = ['*', '*'];
  return lines.flatMap((line, index) => {
    if (line.startsWith('name=')) ends = endsOf(line);
    const [, direction, spi] = FORTIGATE_SA.exec(line) ?? [];
    if (direction === undefined) return [];
    const following = lines.slice(index + 1, index + MAX_LINES_OF_SA);
    const next = following.findIndex((other) => /^(dec|enc):/.test(other));
    const words = [line, ...(next < 0 ? following : following.slice(0, next))].join(' ');
    return entriesAt({ file, line: index + 1 }, report, () =>
      readSa(spi, direction === 'enc' ? ends : ends.toReversed(), words.split(/\s+/)),
    );
  });
}

/** The local address and the remote one, without their ports. */
function endsOf(line: string): string[] {
  const ends = line.split(/\s+/).find((word) => word.includes('->')) ?? '*->*';
  return ends.split('->').map((end) => end.replace(/:\d{1,5}$/, ''));
}

function readSa(spi: string, [source, destination]: string[], words: string[]): EntryFields[] {
  const [cipher, mac] = ['esp=', 'ah='].map((label) => keyAfter(label, words));
  return namedParams('esp', parseNumber(`0x${spi}`, 'the SPI'), cipher, mac).map((params) => ({
    params,
    source: parseEndpoint(source, 'the source'),
    destination: parseEndpoint(destination, 'the destination'),
  }));
}

function keyAfter(label: string, words: string[]): NamedKey {
  const at = words.findIndex((word) => word.startsWith(label));
  const digits = 2 * Number(/^key=(\d+)$/.exec(words[at + 1] ?? '')?.[1]);
  let hex = '';
  for (let next = at + 2; hex.length < digits && next < words.length; next++) hex += words[next];
  if (at < 0 || hex.length !== digits) {
    throw new BadEntry(`this SA lacks its "${label}" key, or part of it`, 'copy the whole of it');
  }
  return { name: words[at].slice(label.length), key: parseHexKey(hex) };
}

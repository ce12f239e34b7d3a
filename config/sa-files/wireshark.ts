// Wireshark's `esp_sa` table:
//
//   family, source, destination, SPI, cipher, key, MAC, key [, sequence size, ESN high word]
import type { EspParams } from '../../ipsec/keying.js';
import type { MacName } from '../../ocf/algorithms.js';
import type { Report } from '../diagnostic.js';
import { BadEntry, entriesByLine, UnsupportedEntry } from './entry.js';
import type { EntryFields, Pattern, SaEntry } from './entry.js';
import { authenticationFor, keyedCipher, parseAddressPattern, parseKey } from './values.js';
import { parseNumber } from './values.js';

const REQUIRED_COLUMNS = 8;

/** By the name without its RFC. Plain AES-GCM leaves the length of its ICV to be found by trial. */
const CIPHERS = new Map([
  ['null', ['null']],
  ['tripledes-cbc', ['3des']],
  ['des-cbc', ['des']],
  ['aes-cbc', ['aes']],
  ['aes-ctr', ['aesctr']],
  ['aes-gcm', ['aesgcm16', 'aesgcm12', 'aesgcm8']],
  ['aes-gcm with 8 octet icv', ['aesgcm8']],
  ['aes-gcm with 12 octet icv', ['aesgcm12']],
  ['aes-gcm with 16 octet icv', ['aesgcm16']],
  ['chacha20 with poly1305', ['chacha20poly1305']],
]);

export function readWireshark(text: string, file: string, report: Report): SaEntry[] {
  return entriesByLine(text, file, report, (line) => {
    const cells = cellsOf(line);
    const isHeading = cells[0].toLowerCase() === 'protocol';
    return isHeading || cells.every((cell) => cell === '') ? [] : readRow(cells);
  });
}

/** Wireshark writes a quote inside a cell as `\x22`. A spreadsheet may drop the outer quotes. */
export function cellsOf(line: string): string[] {
  const separator = /[,;\t]/.exec(line)?.[0] ?? ',';
  const cells = [''];
  for (const [index, part] of line.split('"').entries()) {
    const [first, ...rest] = index % 2 === 1 ? [part] : part.split(separator).map((s) => s.trim());
    cells[cells.length - 1] += first;
    for (const cell of rest) cells.push(cell);
  }
  return cells;
}

function readRow(cells: string[]): EntryFields[] {
  const [family, source, destination, spi, cipherName, , macName, , size, high] = cells.map(
    (cell) => cell.trim(),
  );
  const [, version] = /^(?:ipv([46])|any)$/i.exec(family) ?? [undefined, 'unknown'];
  if (cells.length < REQUIRED_COLUMNS || version === 'unknown') {
    const fix = `a row has ${REQUIRED_COLUMNS} or 10 cells, and the first is IPv4, IPv6 or Any`;
    throw new BadEntry('this is not a row of esp_sa', fix);
  }
  const keywords = CIPHERS.get(bareName(cipherName));
  if (keywords === undefined) throw new UnsupportedEntry('this cipher');
  const key = keywords[0] === 'null' ? new Uint8Array(0) : keyOf(cells[5]);
  const spiPattern = spi.includes('*') ? parseSpiPattern(spi) : undefined;
  const shared = {
    spiPattern,
    family: version === undefined ? undefined : (Number(version) as 4 | 6),
    source: parseAddressPattern(source || '*', 'the source'),
    destination: parseAddressPattern(destination || '*', 'the destination'),
    bindsSource: true,
    // "32-bit" is only the default, and older versions have no such column.
    esn: size?.startsWith('64') || undefined,
    received: { high: parseNumber(high || '0', 'the high word of the ESN'), low: 0 },
  };
  return keywords.map((keyword) => {
    const keyed = keyedCipher(keyword, key);
    const { auth, uncheckedIcvBytes } =
      keyed.cipher.kind === 'plain'
        ? integrityOf(bareName(macName), keyOf(cells[7]))
        : NO_INTEGRITY;
    const number = spiPattern ? 0 : parseNumber(spi, 'the SPI');
    const params = { protocol: 'esp', spi: number, ...keyed, auth } as const;
    return { ...shared, params, uncheckedIcvBytes };
  });
}

type IntegrityFields = Pick<EspParams, 'auth'> & Pick<SaEntry, 'uncheckedIcvBytes'>;
const NO_INTEGRITY: IntegrityFields = {};

function integrityOf(name: string, key: Uint8Array): IntegrityFields {
  if (name === 'null') return { uncheckedIcvBytes: 0 };
  const [, hash, bits] =
    /^hmac-(md5|sha-1|sha-256|sha-384|sha-512)-(96|128|192|256)$/.exec(name) ??
    /^()(?:any |mac-ripemd-160-)(64|96|128|192|256)\b/.exec(name) ??
    [];
  if (bits === undefined) throw new UnsupportedEntry('this integrity algorithm');
  if (hash === '' || key.length === 0) return { uncheckedIcvBytes: Number(bits) / 8 };
  return { auth: authenticationFor(`hmac-${hash.replace('-', '')}` as MacName, Number(bits), key) };
}

export function bareName(name: string): string {
  return name.split('[')[0].trim().toLowerCase().replace(/\s+/g, ' ');
}

function keyOf(cell: string): Uint8Array {
  if (/^\s*0x/i.test(cell)) return parseKey(cell.trim());
  const unescaped = Buffer.from(parseKey(cell))
    .toString('latin1')
    .replace(/\\x([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return Buffer.from(unescaped, 'latin1');
}

function parseSpiPattern(text: string): Pattern {
  const digits = text === '*' ? '********' : /^0x([\da-f*]{8})$/i.exec(text)?.[1];
  if (digits === undefined) {
    throw new BadEntry('the SPI is not a valid pattern', 'write * alone, or like 0x1234****');
  }
  return {
    bytes: Buffer.from(digits.replaceAll('*', '0'), 'hex'),
    mask: Buffer.from(digits.replace(/[^*]/g, 'f').replaceAll('*', '0'), 'hex'),
  };
}

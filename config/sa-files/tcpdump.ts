// The secrets of `tcpdump -E`: `[spi@address] cipher[-hmac96]:key`, parted by commas or line ends.
import type { Report } from '../diagnostic.js';
import { BadEntry, entriesByLine, UnsupportedEntry } from './entry.js';
import type { EntryFields, SaEntry } from './entry.js';
import { keyedCipher, parseAddressPattern, parseKey, parseNumber } from './values.js';

const SECRET = /^(?:([^\s@]+)@(\S+)\s+)?([\w-]+):(.*)$/;
const OPTION = /(?:^|\s)-E\s*(?:"([^"]*)"|'([^']*)'|((?:\w+@\S+\s+)?\S+))/;
const ANY_SPI = { bytes: new Uint8Array(4), mask: new Uint8Array(4) };
const HMAC96_BYTES = 12;

export function readTcpdump(text: string, file: string, report: Report): SaEntry[] {
  return entriesByLine(text, file, report, (line) =>
    secretsOf(line)
      .split(',')
      .map((secret) => secret.trim())
      .filter((secret) => secret !== '' && !/^ikev2\s/i.test(secret))
      .map(readSecret),
  );
}

/** The line itself, or what a command line gives to `-E`. */
function secretsOf(line: string): string {
  const [, double, single, bare] = OPTION.exec(line) ?? [];
  return double ?? single ?? bare ?? line.replace(/^(["'])(.*)\1$/, '$2');
}

function readSecret(text: string): EntryFields {
  const [, spi, address, algorithm, secret] = SECRET.exec(text) ?? [];
  if (algorithm === undefined) {
    const fix = /^file\s/i.test(text)
      ? 'give the file that it names to --sa'
      : 'write it like 0x1234@192.0.2.1 aes128-cbc-hmac96:0x…';
    throw new BadEntry('this is not a secret of tcpdump', fix);
  }
  const name = algorithm.toLowerCase();
  const keyword = keywordOf(name.replace(/-hmac96$/, '').replace(/-cbc$/, ''));
  const key = keyword === 'null' ? new Uint8Array(0) : parseKey(secret.trim());
  const keyed = keyedCipher(keyword, key);
  return {
    params: { protocol: 'esp', spi: spi ? parseNumber(spi, 'the SPI') : 0, ...keyed },
    spiPattern: spi ? undefined : ANY_SPI,
    destination: parseAddressPattern(address ?? '*', 'the address'),
    uncheckedIcvBytes: name.endsWith('-hmac96') ? HMAC96_BYTES : 0,
  };
}

/** tcpdump takes OpenSSL's names. */
function keywordOf(name: string): string {
  if (['3des', 'des3', 'des-ede3'].includes(name)) return '3des';
  if (name === 'des') return name;
  if (name === 'none' || name === 'null') return 'null';
  if (/^aes(-?(128|192|256))?$/.test(name)) return name.replace('-', '');
  throw new UnsupportedEntry('this cipher');
}

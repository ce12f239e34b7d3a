// The keys of an IKE SA, and Wireshark's `ikev2_decryption_table`:
//
//   SPIi, SPIr, SK_ei, SK_er, cipher, SK_ai, SK_ar, integrity
import { CIPHERS, INTEGRITIES } from '../../ipsec/algorithms.js';
import type { Cipher, Integrity } from '../../ipsec/algorithms.js';
import type { SenderKeys } from '../../ipsec/ike/message/encrypted.js';
import type { Place, Report } from '../diagnostic.js';
import { BadEntry, entriesByLine, UnsupportedEntry } from './entry.js';
import { authenticationsOf, cipherKeyword, parseHexKey } from './named-algorithms.js';
import { cipherFor } from './values.js';
import { bareName, cellsOf } from './wireshark.js';

export interface IkeSuite {
  readonly cipher: Cipher;
  readonly integrity?: Integrity;
}

export interface IkeKeys {
  readonly place: Place;
  /** Both SPIs in hex, the initiator's first. A log does not give them. */
  readonly spis?: string;
  /** Those that the keys may be for. */
  readonly suites: readonly IkeSuite[];
  readonly initiator: SenderKeys;
  readonly responder: SenderKeys;
}

export const IKE_TABLE_ROW = /^("?[\da-f]{16}"?\s*[,;\t]\s*){2}/i;
const COLUMNS = 8;

export function readIkeTable(text: string, file: string, report: Report): IkeKeys[] {
  return entriesByLine(text, file, report, (line) => {
    const cells = cellsOf(line).map((cell) => cell.trim());
    if (cells.every((cell) => cell === '')) return [];
    if (cells.length >= COLUMNS && IKE_TABLE_ROW.test(line)) return [readRow(cells)];
    const fix = `a row has ${COLUMNS} cells, and the first two are SPIs of 16 hex digits`;
    throw new BadEntry('this is not a row of ikev2_decryption_table', fix);
  });
}

function readRow(cells: string[]): Omit<IkeKeys, 'place'> {
  const [initiator, responder] = [0, 1].map((end) => ({
    encryption: parseHexKey(cells[2 + end]),
    integrity: parseHexKey(cells[5 + end]),
  }));
  // From "AES-GCM-128 with 16 octet ICV", as the length of the key settles its size.
  const keyword = cipherKeyword(bareName(cells[4]).replace(/-\d{3}|with|octet icv/g, ''));
  const cipher = cipherFor(keyword, initiator.encryption);
  if (responder.encryption.length !== initiator.encryption.length) {
    throw new BadEntry('SK_ei and SK_er differ in length', 'copy them again');
  }
  const name = bareName(cells[7]);
  const suites =
    cipher.kind === 'plain' && cipher.keyBytes > 0 && name.startsWith('hmac')
      ? authenticationsOf({ name, key: initiator.integrity }).map(({ integrity }) => ({
          cipher,
          integrity,
        }))
      : suitesThatFit(initiator, [cipher]);
  if (suites.length === 0) throw new UnsupportedEntry('IKE without a cipher or an integrity key');
  return { spis: (cells[0] + cells[1]).toLowerCase(), suites, initiator, responder };
}

/** Those that take keys of these sizes. Only a message can tell which of them it is. */
export function suitesThatFit(keys: SenderKeys, ciphers = CIPHERS): IkeSuite[] {
  const integrities = INTEGRITIES.filter(
    ({ algorithm, keyBytes }) =>
      algorithm.startsWith('hmac-') && keyBytes === keys.integrity.length,
  );
  return ciphers
    .filter(({ keyBytes, saltBytes }) => keyBytes + saltBytes === keys.encryption.length)
    .flatMap((cipher): IkeSuite[] => {
      if (cipher.kind === 'aead') return [{ cipher }];
      const encrypts = cipher.kind === 'plain' && cipher.keyBytes > 0;
      return encrypts ? integrities.map((integrity) => ({ cipher, integrity })) : [];
    });
}

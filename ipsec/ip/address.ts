// Addresses outside the packet path. Text is the everyday form; numbers are for ranges.
import { Address4, Address6 } from 'ip-address';

export type Family = 4 | 6;

export const ADDRESS_BITS = { 4: 32, 6: 128 } as const;

/** The one spelling of IPv4. Thousands of tunnels notice what the library takes to parse it. */
const DOTTED_QUAD = /^(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(?:\.(?!$)|$)){4}$/;

export function familyOf(address: string): Family {
  return address.includes(':') ? 6 : 4;
}

export function isAddress(text: string): boolean {
  if (familyOf(text) === 4) return DOTTED_QUAD.test(text);
  return !/[/%]/.test(text) && Address6.isValid(text);
}

export function addressToNumber(address: string): bigint {
  if (DOTTED_QUAD.test(address)) {
    return BigInt(address.split('.').reduce((value, byte) => value * 256 + Number(byte), 0));
  }
  return (familyOf(address) === 4 ? new Address4(address) : new Address6(address)).bigInt();
}

export function numberToAddress(family: Family, value: bigint): string {
  if (family === 6) return Address6.fromBigInt(value).correctForm();
  if (value >> 32n !== 0n) throw new RangeError('an IPv4 address has 32 bits');
  const word = Number(value);
  return [word >>> 24, (word >>> 16) & 255, (word >>> 8) & 255, word & 255].join('.');
}

/** The one spelling of an address (RFC 5952), so that addresses compare as strings. */
export function canonicalAddress(address: string): string {
  return numberToAddress(familyOf(address), addressToNumber(address));
}

export function numberToBytes(family: Family, value: bigint): Uint8Array {
  return Buffer.from(value.toString(16).padStart(ADDRESS_BITS[family] / 4, '0'), 'hex');
}

export function bytesToNumber(bytes: Uint8Array): bigint {
  return bytes.reduce((value, byte) => (value << 8n) | BigInt(byte), 0n);
}

export function addressToBytes(address: string): Uint8Array {
  return numberToBytes(familyOf(address), addressToNumber(address));
}

/** Takes 4 or 16 bytes. */
export function bytesToAddress(bytes: Uint8Array): string {
  return bytes.length === 4 ? bytes.join('.') : numberToAddress(6, bytesToNumber(bytes));
}

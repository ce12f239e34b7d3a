// The Traffic Selector payloads (RFC 7296 §3.13).
import { ADDRESS_BITS, bytesToNumber, numberToBytes } from '../../ip/address.js';
import { FAMILIES } from '../../spd/ranges.js';
import type { Selector } from '../../spd/selector.js';
import { concat, Reader, uint16, uint8s } from './bytes.js';
import type { Payload } from './payloads.js';

export const MAX_SELECTORS = 255;
const RANGE_TYPES = { 4: 7, 6: 8 } as const;

export function selectorPayload(type: number, selectors: readonly Selector[]): Payload {
  return {
    type,
    body: concat(uint8s(selectors.length, 0, 0, 0), ...selectors.map(encodeSelector)),
  };
}

/** Leaves out selectors of other types than address ranges (§2.9). */
export function parseSelectors(body: Uint8Array): Selector[] {
  const reader = new Reader(body, 'a TS payload');
  const [count] = reader.bytes(4);
  const selectors = Array.from({ length: count }, () => readSelector(reader) ?? []).flat();
  reader.end();
  return selectors;
}

function encodeSelector({
  family,
  protocol,
  firstPort,
  lastPort,
  first,
  last,
}: Selector): Uint8Array {
  const addresses = concat(numberToBytes(family, first), numberToBytes(family, last));
  const fields = [8 + addresses.length, firstPort, lastPort].map(uint16);
  return concat(uint8s(RANGE_TYPES[family], protocol), ...fields, addresses);
}

function readSelector(payload: Reader): Selector | undefined {
  const [type, protocol] = payload.bytes(2);
  const reader = new Reader(payload.sized(), 'a traffic selector');
  const family = FAMILIES.find((each) => RANGE_TYPES[each] === type);
  if (family === undefined) return undefined;
  const [firstPort, lastPort] = [reader.uint16(), reader.uint16()];
  const address = (): bigint => bytesToNumber(reader.bytes(ADDRESS_BITS[family] / 8));
  const [first, last] = [address(), address()];
  reader.end();
  return { family, first, last, protocol, firstPort, lastPort };
}

// The Configuration payload: a client asks for addresses and name servers, and a server gives them
// (RFC 7296 §3.15, RFC 8598).
import { addressToBytes, bytesToAddress, familyOf } from '../../ip/address.js';
import type { Family } from '../../ip/address.js';
import { concat, NO_BYTES, Reader, uint16, uint8s } from './bytes.js';
import { malformed } from './errors.js';
import { PayloadType } from './numbers.js';
import type { Payload, Payloads } from './payloads.js';

export const MAX_DNS_SERVERS = 8;
export const MAX_DNS_DOMAINS = 64;
const MAX_ATTRIBUTES = 1024;

const CFG_REQUEST = 1;
const CFG_REPLY = 2;
const ATTRIBUTE_TYPE_BITS = 0x7fff;
const INTERNAL_ADDRESS = { 4: 1, 6: 8 } as const;
const INTERNAL_DNS = { 4: 3, 6: 10 } as const;
const INTERNAL_DNS_DOMAIN = 25;
const ADDRESS_BYTES = { 4: 4, 6: 16 } as const;
const FAMILIES = [4, 6] as const;
/** What clients are used to. The selectors, not this, say what they reach. */
const IPV6_PREFIX_LENGTH = 64;

/** No such name can be taken for an option, or break a line of resolv.conf. */
const DOMAIN = /^(?=.{1,253}$)\w[\w-]{0,62}(\.\w[\w-]{0,62})*$/;

export interface Dns {
  readonly servers: readonly string[];
  /** The names that the servers are for. Without any, they are for all. */
  readonly domains: readonly string[];
}

/** What a client is given. */
export interface Assignment {
  /** One of each family at most. */
  readonly addresses: readonly string[];
  readonly dns: Dns;
}

export interface AddressRequest {
  readonly families: readonly Family[];
  /** Those that the client would like, usually because it has had them. */
  readonly addresses: readonly string[];
  readonly takesDomains: boolean;
}

type Attribute = readonly [type: number, value: Uint8Array];

/** In lower case and without a final dot, if it is a domain name. */
export function canonicalDomain(text: string): string | undefined {
  const domain = text.replace(/\.$/, '');
  return DOMAIN.test(domain) ? domain.toLowerCase() : undefined;
}

export function requestPayload({ families, addresses, takesDomains }: AddressRequest): Payload {
  const asked = (family: Family): Attribute => {
    const address = addresses.find((each) => familyOf(each) === family);
    return address ? addressAttribute(address) : [INTERNAL_ADDRESS[family], NO_BYTES];
  };
  return encode(CFG_REQUEST, [
    ...families.map(asked),
    ...families.map((family): Attribute => [INTERNAL_DNS[family], NO_BYTES]),
    ...(takesDomains ? [[INTERNAL_DNS_DOMAIN, NO_BYTES] as const] : []),
  ]);
}

export function replyPayload({ addresses, dns: { servers, domains } }: Assignment): Payload {
  return encode(CFG_REPLY, [
    ...addresses.map(addressAttribute),
    ...servers.map((one): Attribute => [INTERNAL_DNS[familyOf(one)], addressToBytes(one)]),
    ...domains.map((one): Attribute => [INTERNAL_DNS_DOMAIN, Buffer.from(one)]),
  ]);
}

/** Nothing, unless the peer asks for an address. */
export function readAddressRequest(payloads: Payloads): AddressRequest | undefined {
  const attributes = decode(payloads, CFG_REQUEST);
  const asksFor = (wanted: number): boolean => attributes.some(([type]) => type === wanted);
  const families = FAMILIES.filter((family) => asksFor(INTERNAL_ADDRESS[family]));
  if (families.length === 0) return undefined;
  const addresses = readInternalAddresses(attributes);
  return { families, addresses, takesDomains: asksFor(INTERNAL_DNS_DOMAIN) };
}

/** Values that make no sense are passed over, and so are those beyond the limits. */
export function readAssignment(payloads: Payloads): Assignment {
  const attributes = decode(payloads, CFG_REPLY);
  const servers = FAMILIES.flatMap((family) =>
    readAddresses(valuesOf(attributes, INTERNAL_DNS[family]), family),
  );
  // Some servers put a whole list in one attribute.
  const domains = valuesOf(attributes, INTERNAL_DNS_DOMAIN)
    .flatMap((value) =>
      Buffer.from(value)
        .toString('latin1')
        .split(/[ ,;\0]/),
    )
    .flatMap((text) => canonicalDomain(text) ?? []);
  return {
    addresses: readInternalAddresses(attributes),
    dns: {
      servers: [...new Set(servers)].slice(0, MAX_DNS_SERVERS),
      domains: [...new Set(domains)].slice(0, MAX_DNS_DOMAINS),
    },
  };
}

function addressAttribute(address: string): Attribute {
  const family = familyOf(address);
  const prefixLength = family === 6 ? uint8s(IPV6_PREFIX_LENGTH) : NO_BYTES;
  return [INTERNAL_ADDRESS[family], concat(addressToBytes(address), prefixLength)];
}

/** The first of each family. */
function readInternalAddresses(attributes: readonly Attribute[]): string[] {
  return FAMILIES.flatMap((family) => {
    const values = valuesOf(attributes, INTERNAL_ADDRESS[family]);
    const bare = family === 6 ? values.map((value) => value.subarray(0, -1)) : values;
    return readAddresses(bare, family).slice(0, 1);
  });
}

/** Some clients write "any" as zeros. */
function readAddresses(values: readonly Uint8Array[], family: Family): string[] {
  return values
    .filter((value) => value.length === ADDRESS_BYTES[family] && value.some(Boolean))
    .slice(0, MAX_DNS_SERVERS)
    .map(bytesToAddress);
}

function valuesOf(attributes: readonly Attribute[], wanted: number): Uint8Array[] {
  return attributes.filter(([type]) => type === wanted).map(([, value]) => value);
}

function encode(cfgType: number, attributes: readonly Attribute[]): Payload {
  const fields = attributes.flatMap(([type, value]) => [uint16(type), uint16(value.length), value]);
  return { type: PayloadType.Configuration, body: concat(uint8s(cfgType, 0, 0, 0), ...fields) };
}

/** A payload of another CFG type may stand beside it, and is ignored (§3.15.1). */
function decode(payloads: Payloads, cfgType: number): Attribute[] {
  const body = payloads.all(PayloadType.Configuration).find(([type]) => type === cfgType);
  if (body === undefined) return [];
  const reader = new Reader(body, 'the Configuration payload');
  const attributes: Attribute[] = [];
  for (reader.skip(4); reader.remaining > 0;) {
    if (attributes.length === MAX_ATTRIBUTES) throw malformed('too many configuration attributes');
    attributes.push([reader.uint16() & ATTRIBUTE_TYPE_BITS, reader.bytes(reader.uint16())]);
  }
  return attributes;
}

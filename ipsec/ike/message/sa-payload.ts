// The Security Association payload (RFC 7296 §3.3).
import { concat, Reader, uint16, uint8s } from './bytes.js';
import { malformed } from './errors.js';
import { PayloadType } from './numbers.js';
import { encodePayloadHeader } from './payloads.js';
import type { Payload, Payloads } from './payloads.js';
import type { Transform } from './transforms.js';

const MORE_PROPOSALS = 2;
const MORE_TRANSFORMS = 3;
const MAX_PROPOSALS = 255;
const KEY_LENGTH_ATTRIBUTE = 0x800e;
/** An attribute that we do not know makes its transform match none of ours (§3.3.6). */
const UNUSABLE = -1;

/** Transforms of one type are alternatives, best first. A type that is left out means NONE. */
export interface Proposal {
  readonly protocol: number;
  readonly transforms: readonly Transform[];
}

export interface WireProposal extends Proposal {
  readonly number: number;
  readonly spi: Uint8Array;
}

export function offerPayload(proposals: readonly Proposal[], spi: Uint8Array): Payload {
  return saPayload(proposals.map((proposal, index) => ({ ...proposal, number: index + 1, spi })));
}

export function answerPayload(suite: Proposal, offer: WireProposal, spi: Uint8Array): Payload {
  return saPayload([{ ...suite, number: offer.number, spi }]);
}

export function readProposals(payloads: Payloads): WireProposal[] {
  const reader = new Reader(payloads.require(PayloadType.SA), 'the SA payload');
  const proposals: WireProposal[] = [];
  do {
    if (proposals.length === MAX_PROPOSALS) throw malformed('too many proposals');
    proposals.push(readProposal(substructure(reader)));
  } while (reader.remaining > 0);
  return proposals;
}

export function readAnswer(payloads: Payloads): WireProposal {
  const proposals = readProposals(payloads);
  if (proposals.length > 1) throw malformed('an answer with several proposals');
  return proposals[0];
}

function saPayload(proposals: readonly WireProposal[]): Payload {
  return { type: PayloadType.SA, body: chain(proposals.map(encodeProposal), MORE_PROPOSALS) };
}

function chain(bodies: readonly Uint8Array[], more: number): Uint8Array {
  const last = bodies.length - 1;
  return concat(
    ...bodies.flatMap((body, index) => [
      encodePayloadHeader(index < last ? more : 0, body.length),
      body,
    ]),
  );
}

function encodeProposal({ number, protocol, spi, transforms }: WireProposal): Uint8Array {
  const fields = uint8s(number, protocol, spi.length, transforms.length);
  return concat(fields, spi, chain(transforms.map(encodeTransform), MORE_TRANSFORMS));
}

function encodeTransform({ type, id, keyBits }: Transform): Uint8Array {
  const attribute = keyBits === undefined ? [] : [uint16(KEY_LENGTH_ATTRIBUTE), uint16(keyBits)];
  return concat(uint8s(type, 0), uint16(id), ...attribute);
}

/** The lengths say all that the "last substructure" field does. */
function substructure(reader: Reader): Reader {
  reader.skip(2);
  return new Reader(reader.sized(), 'a proposal');
}

function readProposal(reader: Reader): WireProposal {
  const [number, protocol, spiBytes, count] = reader.bytes(4);
  const spi = reader.bytes(spiBytes);
  const transforms = Array.from({ length: count }, () => readTransform(substructure(reader)));
  reader.end();
  return { number, protocol, spi, transforms };
}

function readTransform(reader: Reader): Transform {
  const [type] = reader.bytes(2);
  const id = reader.uint16();
  if (reader.remaining === 0) return { type, id };
  const isKeyLength = reader.remaining === 4 && reader.uint16() === KEY_LENGTH_ATTRIBUTE;
  return { type, id, keyBits: isKeyLength ? reader.uint16() : UNUSABLE };
}

// An IKE message's payloads in words. Nothing that could help to guess a secret is shown.
import { Reader, toHex } from '../../../../ipsec/ike/message/bytes.js';
import { shortened } from '../../../../ipsec/ike/message/errors.js';
import { nameOf, Notify, PayloadType, ProtocolId } from '../../../../ipsec/ike/message/numbers.js';
import { parseAuth, parseIdentityPayload } from '../../../../ipsec/ike/message/payloads.js';
import type { Payload, Payloads } from '../../../../ipsec/ike/message/payloads.js';
import { readProposals } from '../../../../ipsec/ike/message/sa-payload.js';
import { formatTransform, TransformType } from '../../../../ipsec/ike/message/transforms.js';
import { parseSelectors } from '../../../../ipsec/ike/message/ts-payload.js';
import { quoteIdentity } from '../../../../ipsec/ike/negotiation/failures.js';
import { formatProposal } from '../../../../ipsec/ike/negotiation/proposals.js';
import { formatSelector } from '../../../../ipsec/spd/selector.js';
import type { IkePayload } from '../report.js';

const MAX_SELECTORS_SHOWN = 40;

/** Where RFC 7296 §3.2 has another abbreviation than our name. */
const ABBREVIATIONS: Readonly<Partial<Record<number, string>>> = {
  [PayloadType.Delete]: 'D',
  [PayloadType.VendorId]: 'V',
  [PayloadType.Encrypted]: 'SK',
  [PayloadType.Configuration]: 'CP',
  [PayloadType.EncryptedFragment]: 'SKF',
};

/** With those that other implementations often send. */
const NOTIFY_NAMES = {
  INVALID_MESSAGE_ID: 9,
  INVALID_SELECTORS: 39,
  SET_WINDOW_SIZE: 16385,
  ADDITIONAL_TS_POSSIBLE: 16386,
  HTTP_CERT_LOOKUP_SUPPORTED: 16392,
  NON_FIRST_FRAGMENTS_ALSO: 16395,
  ADDITIONAL_IP4_ADDRESS: 16397,
  ADDITIONAL_IP6_ADDRESS: 16398,
  NO_ADDITIONAL_ADDRESSES: 16399,
  MULTIPLE_AUTH_SUPPORTED: 16404,
  REDIRECT_SUPPORTED: 16406,
  EAP_ONLY_AUTHENTICATION: 16417,
  IKEV2_MESSAGE_ID_SYNC_SUPPORTED: 16420,
  ...Notify,
};
export const AUTH_METHODS = {
  'RSA signature': 1,
  'shared key': 2,
  'ECDSA P-256': 9,
  'ECDSA P-384': 10,
  'ECDSA P-521': 11,
  'digital signature': 14,
};
const EAP_CODES = { request: 1, response: 2, success: 3, failure: 4 };
const CP_TYPES = { CFG_REQUEST: 1, CFG_REPLY: 2, CFG_SET: 3, CFG_ACK: 4 };

/** Throws an IkeError if one is malformed. */
export function describePayloads(payloads: Payloads, isResponse: boolean): IkePayload[] {
  return payloads.list.map((payload) => ({
    type: abbreviationOf(payload, isResponse),
    detail: detailOf(payload, payloads),
  }));
}

export function abbreviationOf({ type, body }: Payload, isResponse: boolean): string {
  if (type === PayloadType.Nonce) return isResponse ? 'Nr' : 'Ni';
  if (type === PayloadType.Notify) return `N(${nameOf(NOTIFY_NAMES, (body[2] << 8) | body[3])})`;
  return ABBREVIATIONS[type] ?? nameOf(PayloadType, type);
}

function detailOf({ type, body }: Payload, payloads: Payloads): string {
  const reader = new Reader(body, 'a payload');
  const group = (): string => formatTransform({ type: TransformType.Group, id: reader.uint16() });
  switch (type) {
    case PayloadType.SA:
      return readProposals(payloads)
        .map((proposal) => {
          const spi = proposal.spi.length > 0 ? ` 0x${toHex(proposal.spi)}` : '';
          return `${nameOf(ProtocolId, proposal.protocol)}${spi} ${formatProposal(proposal)}`;
        })
        .join(', ');
    case PayloadType.KE:
      return group();
    case PayloadType.IDi:
    case PayloadType.IDr:
      return quoteIdentity(parseIdentityPayload(body));
    case PayloadType.AUTH:
      return nameOf(AUTH_METHODS, parseAuth(body).method);
    case PayloadType.TSi:
    case PayloadType.TSr: {
      const selectors = parseSelectors(body).slice(0, MAX_SELECTORS_SHOWN);
      return shortened(selectors.map(formatSelector).join(' '));
    }
    case PayloadType.Notify: {
      const [, spiBytes] = reader.bytes(2);
      const wantsGroup = reader.uint16() === Notify.INVALID_KE_PAYLOAD;
      const spi = reader.bytes(spiBytes);
      if (wantsGroup && reader.remaining === 2) return `it wants ${group()}`;
      return spiBytes > 0 ? `0x${toHex(spi)}` : '';
    }
    case PayloadType.Delete: {
      const [protocol] = reader.bytes(4);
      const spis = toHex(reader.rest()).replace(/.{8}/g, ' 0x$&');
      return shortened(nameOf(ProtocolId, protocol) + spis);
    }
    case PayloadType.VendorId:
      return shortened(toHex(body));
    case PayloadType.Configuration:
      return nameOf(CP_TYPES, reader.bytes(1)[0]);
    case PayloadType.EAP:
      return nameOf(EAP_CODES, reader.bytes(1)[0]);
    default:
      return '';
  }
}

// Whether a post-quantum preshared key goes into an IKE SA's keys (RFC 8784 §3).
import { concat, uint8s } from '../message/bytes.js';
import { Notify } from '../message/numbers.js';
import { notify } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import type { Ppk } from '../settings.js';
import { rejected } from './failures.js';

const PPK_ID_OPAQUE = 1;
const PPK_ID_FIXED = 2;
const FIX = 'give both ends the same PPK under the same id, or set ppk.required to false';

export interface PpkChoice {
  readonly ppk?: Uint8Array;
  /** From NO_PPK_AUTH. It is checked in place of the AUTH payload's data. */
  readonly authData?: Uint8Array;
}

export function ppkIdentity({ id }: Ppk): Payload {
  return notify(Notify.PPK_IDENTITY, concat(uint8s(PPK_ID_FIXED), Buffer.from(id)));
}

/** The PPK that an initiator offers. `isAgreed`: both IKE_SA_INIT messages had USE_PPK. */
export function ppkToOffer(own: Ppk | undefined, isAgreed: boolean): Ppk | undefined {
  if (isAgreed) return own;
  goWithout(own, 'the peer has no PPK for us');
  return undefined;
}

export function readPpkResponse(
  own: Ppk | undefined,
  isAgreed: boolean,
  response: Payloads,
): PpkChoice {
  if (isAgreed && response.says(Notify.PPK_IDENTITY)) return { ppk: own?.secret };
  return goWithout(own, 'the peer does not use our PPK');
}

/** The responder's decision, as in the RFC's Table 1. */
export function readPpkRequest(
  own: Ppk | undefined,
  isAgreed: boolean,
  request: Payloads,
): PpkChoice {
  if (!isAgreed) return goWithout(own, 'the peer offers no PPK');
  const id = request.notification(Notify.PPK_IDENTITY)?.data;
  if (id === undefined) throw mismatch('the peer announced a PPK, and then named none');
  const isKnownType = id[0] === PPK_ID_FIXED || id[0] === PPK_ID_OPAQUE;
  if (own && isKnownType && Buffer.from(own.id).equals(id.subarray(1))) return { ppk: own.secret };
  const authData = request.notification(Notify.NO_PPK_AUTH)?.data;
  if (authData === undefined)
    throw mismatch('the peer insists on a PPK whose id is not that of this tunnel');
  return { ...goWithout(own, 'the peer offers a PPK with another id'), authData };
}

function goWithout(own: Ppk | undefined, why: string): PpkChoice {
  if (own?.isRequired) throw mismatch(why);
  return {};
}

function mismatch(why: string): Error {
  return rejected({ code: 'ppk_mismatch', reason: `${why}; ${FIX}` });
}

// Passes an EAP conversation between a client and the RADIUS server (RFC 3579).
import { waitFor } from '../../ike/sa/task.js';
import type { Task } from '../../ike/sa/task.js';
import { bytesToAddress } from '../../ip/address.js';
import { userOfName } from '../admission.js';
import type { ProvenUser } from '../admission.js';
import type { Authenticator } from '../conversation.js';
import { isPasswordFailure } from '../mschapv2.js';
import {
  EapCode,
  EapType,
  encodeEap,
  LoginFailure,
  malformedEap,
  MSK_BYTES,
  parseEap,
} from '../packet.js';
import type { EapContent, EapPacket } from '../packet.js';
import type { RadiusClient } from './client.js';
import {
  accessRequest,
  Attribute,
  DIGEST_BYTES,
  MAX_PACKET_BYTES,
  MAX_VALUE_BYTES,
  RadiusCode,
} from './packet.js';
import type { Answer, Field } from './packet.js';

const MICROSOFT = 311;
const [MPPE_SEND_KEY, MPPE_RECV_KEY] = [16, 17];
/** The largest EAP packet that we would like from the server. */
const EAP_MTU = 1100;
/** After these IKE does without an MSK (RFC 7296 §2.16). After any other, it must be there. */
const KEYLESS_TYPES: readonly number[] = [EapType.Md5, EapType.Otp, EapType.Gtc];
/** These check a secret of the EAP identity. PEAP, TTLS and TLS check that of another name. */
const NAME_PROVING_TYPES: readonly number[] = [...KEYLESS_TYPES, EapType.MsChapV2];
/** Values of Framed-IP-Address that leave the choice to us (RFC 2865 §5.8). */
const NOT_ASSIGNED = ['255.255.255.255', '255.255.255.254', '0.0.0.0'];

interface Accepted {
  readonly proven: ProvenUser;
  readonly msk?: Buffer;
  readonly acceptance: Answer;
}

export function* relay(
  link: Authenticator,
  identity: Buffer,
  client: RadiusClient,
): Task<Accepted> {
  let response: EapContent = { type: EapType.Identity, data: identity };
  let method: number = EapType.Identity;
  let answer = yield* ask(client, identity, encodeEap(EapCode.Response, link.id, response), []);
  while (answer.code === RadiusCode.AccessChallenge) {
    const request = requestIn(answer);
    // The server may allow another try, which would be a guess that is not counted.
    if (isPasswordFailure(request)) throw rejection(request);
    method = request.type;
    response = yield* link.ask(request, request.id);
    const eap = encodeEap(EapCode.Response, link.id, response);
    answer = yield* ask(client, identity, eap, answer.all(Attribute.State).slice(0, 1));
  }
  if (answer.code !== RadiusCode.AccessAccept) throw rejection();
  const msk = mskIn(answer);
  if (msk || KEYLESS_TYPES.includes(response.type))
    return { proven: userIn(answer, identity, method), msk, acceptance: answer };
  throw new LoginFailure(
    'radius_failed',
    `the RADIUS server accepts the user after EAP type ${response.type}, but sends no MS-MPPE keys`,
  );
}

function rejection(lastRequest?: EapContent): LoginFailure {
  const reason = 'the RADIUS server refused it; its log may say why';
  return new LoginFailure('radius_rejected', reason, { lastRequest });
}

function* ask(client: RadiusClient, name: Buffer, eap: Buffer, state: Buffer[]): Task<Answer> {
  const fields: Field[] = [
    [Attribute.UserName, name],
    ...client.commonFields,
    [Attribute.FramedMtu, EAP_MTU],
    ...state.map((value): Field => [Attribute.State, value]),
  ];
  for (let start = 0; start < eap.length; start += MAX_VALUE_BYTES)
    fields.push([Attribute.EapMessage, eap.subarray(start, start + MAX_VALUE_BYTES)]);
  const { secret, port } = client.settings;
  const request = accessRequest(fields, secret, client.surroundings.randomBytes(1 + DIGEST_BYTES));
  if (request.length > MAX_PACKET_BYTES) throw malformedEap('more than RADIUS can carry');
  let cancel: (() => void) | undefined;
  try {
    const outcome = yield* waitFor<Answer | string>(
      (resume) => (cancel = client.send(request, port, resume)),
    );
    if (typeof outcome !== 'string') return outcome;
    throw new LoginFailure('radius_failed', outcome);
  } finally {
    cancel?.();
  }
}

function requestIn(challenge: Answer): EapPacket {
  const bytes = Buffer.concat(challenge.all(Attribute.EapMessage));
  if (bytes[0] === EapCode.Request) return parseEap(bytes);
  throw new LoginFailure('radius_failed', "the RADIUS server's challenge has no EAP request");
}

function mskIn(answer: Answer): Buffer | undefined {
  const [receive, send] = [MPPE_RECV_KEY, MPPE_SEND_KEY].map((type) =>
    answer.hiddenKey(MICROSOFT, type),
  );
  const msk = receive && send && Buffer.concat([receive, send], MSK_BYTES);
  for (const key of [receive, send]) key?.fill(0);
  return msk;
}

/** The server may know a truer name than the one that the client began with (RFC 7296 §2.16). */
function userIn(answer: Answer, identity: Buffer, method: number): ProvenUser {
  const addressIn = (type: number, length: number): string[] => {
    const value = answer.all(type).at(0);
    return value?.length === length ? [bytesToAddress(value)] : [];
  };
  const addresses = [
    ...addressIn(Attribute.FramedIpAddress, 4).filter((each) => !NOT_ASSIGNED.includes(each)),
    ...addressIn(Attribute.FramedIpv6Address, 16),
  ];
  const name = answer.all(Attribute.UserName).at(0) ?? identity;
  // A server may just repeat the name that it was given, with or without its realm.
  const isNameUnproven = !NAME_PROVING_TYPES.includes(method) && bare(name) === bare(identity);
  return { ...userOfName(name, addresses), isNameUnproven };
}

/** Without `DOMAIN\` and `@realm`. */
function bare(name: Buffer): string {
  const text = name.toString().toLowerCase();
  return text.slice(text.lastIndexOf('\\') + 1).split('@')[0];
}

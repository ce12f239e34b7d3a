// EAP-MSCHAPv2, at each end (draft-kamath-pppext-eap-mschapv2, RFC 2759). There are no retries
// within one login, and no change of password.
import { timingSafeEqual } from 'node:crypto';
import type { Task } from '../ike/sa/task.js';
import { loginRefused } from './conversation.js';
import type { Authenticator, Supplicant } from './conversation.js';
import { CHALLENGE_BYTES, NT_HASH_BYTES, NT_RESPONSE_BYTES, proofsOf } from './mschapv2-keys.js';
import { EapType, LoginFailure, malformedEap } from './packet.js';
import type { EapContent } from './packet.js';
import { MAX_NAME_BYTES, userKey } from './users.js';
import type { Account, Users } from './users.js';

const OpCode = { Challenge: 1, Response: 2, Success: 3, Failure: 4 } as const;
const HEADER_BYTES = 4;
const RESERVED_BYTES = 8;
/** The peer's challenge, reserved bytes, the NT-Response, and a byte of flags. */
const RESPONSE_BYTES = CHALLENGE_BYTES + RESERVED_BYTES + NT_RESPONSE_BYTES + 1;
const SERVER_NAME = Buffer.from('espgate');

const FAILURE_ADVICE: Readonly<Record<string, string>> = {
  646: 'the account may not log in at this hour',
  647: 'the account is disabled',
  648: 'the password has expired',
  649: 'the account may not dial in',
};

export type RandomBytes = (length: number) => Uint8Array;

export function* checkPassword(
  link: Authenticator,
  users: Users,
  randomBytes: RandomBytes,
): Task<{ account: Account; msk: Buffer }> {
  const id = (link.id + 1) & 0xff;
  const authenticator = randomBytes(CHALLENGE_BYTES);
  const response = yield* link.exchange(
    withValue(OpCode.Challenge, id, authenticator, SERVER_NAME),
  );
  const { value, name } = readValue(response, OpCode.Response, RESPONSE_BYTES);
  const account = users.get(userKey(name.toString()));
  // A name that does not exist takes the same work, and gets the same answer.
  const decoy = randomBytes(NT_HASH_BYTES);
  const peer = value.subarray(0, CHALLENGE_BYTES);
  const proofs = proofsOf(account?.ntHash ?? decoy, { authenticator, peer, name });
  const isRight = timingSafeEqual(value.subarray(-NT_RESPONSE_BYTES - 1, -1), proofs.ntResponse);
  if (!isRight || !account?.ntHash) {
    const text = `E=691 R=0 C=${upperHex(randomBytes(CHALLENGE_BYTES))} V=3 M=Login failed`;
    throw passwordFailure(account, message(OpCode.Failure, id, Buffer.from(text)));
  }
  const text = `S=${upperHex(proofs.authenticatorResponse)} M=Welcome`;
  const [opCode] = yield* link.exchange(message(OpCode.Success, id, Buffer.from(text)));
  if (opCode !== OpCode.Success) throw malformedEap('no acknowledgement of the MSCHAPv2 success');
  return { account, msk: proofs.msk };
}

function passwordFailure(account: Account | undefined, lastRequest: EapContent): LoginFailure {
  if (!account) return new LoginFailure('unknown_user', 'there is no such user', { lastRequest });
  const reason = account.ntHash ? 'the password is wrong' : 'the user has no password';
  return new LoginFailure('wrong_password', reason, { user: account.name, lastRequest });
}

/** Gives the MSK, once the server has shown that it knows the password too. */
export function* provePassword(
  link: Supplicant,
  user: string,
  ntHash: Uint8Array,
  randomBytes: RandomBytes,
): Task<Buffer> {
  const { data } = link.request;
  const { value: authenticator } = readValue(data, OpCode.Challenge, CHALLENGE_BYTES);
  const [peer, name] = [randomBytes(CHALLENGE_BYTES), Buffer.from(user)];
  const proofs = proofsOf(ntHash, { authenticator, peer, name });
  const parts = [peer, Buffer.alloc(RESERVED_BYTES), proofs.ntResponse];
  const value = Buffer.concat(parts, RESPONSE_BYTES);
  const verdict = yield* link.exchange(withValue(OpCode.Response, data[1], value, name));
  const text = verdict.toString('latin1', HEADER_BYTES);
  if (verdict[0] === OpCode.Failure) {
    yield* link.answer(acknowledgement(OpCode.Failure));
    throw loginRefused(FAILURE_ADVICE[/^E=(\d{3})\b/.exec(text)?.[1] ?? 0]);
  }
  const hex = verdict[0] === OpCode.Success && /^S=([\da-f]{40})/i.exec(text)?.[1];
  if (!hex || !timingSafeEqual(Buffer.from(hex, 'hex'), proofs.authenticatorResponse)) {
    const reason = 'the server accepts our login, but does not show that it knows the password';
    throw new LoginFailure('server_unproven', reason);
  }
  yield* link.finish(acknowledgement(OpCode.Success));
  return proofs.msk;
}

export function isPasswordFailure({ type, data }: EapContent): boolean {
  return type === EapType.MsChapV2 && data[0] === OpCode.Failure;
}

function readValue(data: Buffer, opCode: number, size: number): { value: Buffer; name: Buffer } {
  const end = HEADER_BYTES + 1 + size;
  if (data[0] !== opCode) throw malformedEap('an MSCHAPv2 message out of turn');
  if (data[HEADER_BYTES] !== size || data.length < end || data.length > end + MAX_NAME_BYTES)
    throw malformedEap('a wrong length in MSCHAPv2');
  return { value: data.subarray(end - size, end), name: data.subarray(end) };
}

function withValue(opCode: number, id: number, value: Uint8Array, name: Uint8Array): EapContent {
  return message(opCode, id, Uint8Array.of(value.length), value, name);
}

function message(opCode: number, id: number, ...parts: Uint8Array[]): EapContent {
  const data = Buffer.concat([Uint8Array.of(opCode, id, 0, 0), ...parts]);
  data.writeUInt16BE(data.length, 2);
  return { type: EapType.MsChapV2, data };
}

function acknowledgement(opCode: number): EapContent {
  return { type: EapType.MsChapV2, data: Buffer.of(opCode) };
}

function upperHex(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString('hex').toUpperCase();
}

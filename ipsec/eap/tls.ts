// EAP-TLS, at each end (RFC 5216, and RFC 9190 for TLS 1.3). TLS itself is an engine's work.
import { atEnd, waitFor } from '../ike/sa/task.js';
import type { Task } from '../ike/sa/task.js';
import type { Authenticator, MethodLink, Supplicant } from './conversation.js';
import { EapType, LoginFailure, malformedEap } from './packet.js';
import type { EapContent } from './packet.js';
import type { TlsEngine, TlsStep } from './settings.js';

const Flag = { Length: 0x80, More: 0x40, Start: 0x20 } as const;
const LENGTH_BYTES = 4;
/** With IKE's headers it fits the smallest IPv6 packet. */
const FRAGMENT_BYTES = 1024;
/** RFC 5216 §2.1.5. */
const MAX_FLIGHT_BYTES = 65_536;
/** RFC 9190 §2.5. */
const PROTECTED_SUCCESS = Buffer.of(0);
const NO_RECORDS = Buffer.alloc(0);

export interface TlsMethod<Chain> {
  open(): TlsEngine | undefined;
  /** Throws unless the peer's certificates are trusted. */
  judge(certificates: readonly Uint8Array[]): Task<Chain>;
}

export function* checkCertificate<Chain>(
  link: Authenticator,
  method: TlsMethod<Chain>,
): Task<{ chain: Chain; msk: Buffer }> {
  let records = yield* receive(link, yield* link.exchange(fragment(Flag.Start)));
  const engine = yield* open(method);
  let step = yield* run(engine, { records });
  while (!step.session) {
    if (step.records.length === 0) throw malformedEap('an incomplete TLS flight');
    records = yield* exchangeFlights(link, step.records);
    step = yield* run(engine, { records });
  }
  const { session } = step;
  const chain = yield* method.judge(session.certificates);
  const last = session.isTls13 ? yield* run(engine, { data: PROTECTED_SUCCESS }) : undefined;
  records = yield* exchangeFlights(
    link,
    Buffer.concat([step.records, last?.records ?? NO_RECORDS]),
  );
  if (records.length === 0) return { chain, msk: session.msk };
  const reason = 'the client broke off TLS at its end; check that it trusts our certificate';
  throw new LoginFailure('tls_failed', reason);
}

/** Gives the MSK, once the server has finished its handshake with a certificate that we trust. */
export function* proveCertificate(link: Supplicant, method: TlsMethod<unknown>): Task<Buffer> {
  if (!(link.request.data[0] & Flag.Start)) throw malformedEap('no start of EAP-TLS');
  const engine = yield* open(method);
  let step = yield* run(engine, {});
  while (!step.session) {
    step = yield* run(engine, { records: yield* exchangeFlights(link, step.records) });
  }
  const { session } = step;
  yield* method.judge(session.certificates);
  while (session.isTls13 && !step.data.equals(PROTECTED_SUCCESS)) {
    step = yield* run(engine, { records: yield* exchangeFlights(link, step.records) });
  }
  yield* link.finish(fragment(0));
  return session.msk;
}

function* open(method: TlsMethod<unknown>): Task<TlsEngine> {
  const engine = method.open();
  if (!engine) throw new LoginFailure('overloaded', 'too many logins by EAP-TLS are under way');
  yield* atEnd(() => engine.close());
  return engine;
}

function* run(engine: TlsEngine, input: Parameters<TlsEngine['step']>[0]): Task<TlsStep> {
  const step = yield* waitFor<TlsStep>((resume) => engine.step(input, resume));
  if (step.failure === undefined) return step;
  const reason = `TLS failed with "${step.failure}"; check that each end trusts the other's CA`;
  const hasAlert = step.records.length > 0 && step.records.length <= FRAGMENT_BYTES;
  const lastRequest = hasAlert ? fragment(0, step.records) : undefined;
  throw new LoginFailure('tls_failed', reason, { lastRequest });
}

// Fragments (RFC 5216 §2.1.5). Each but the last is acknowledged by a message without data.

function* exchangeFlights(link: MethodLink, records: Buffer): Task<Buffer> {
  let start = 0;
  for (; records.length - start > FRAGMENT_BYTES; start += FRAGMENT_BYTES) {
    const piece = records.subarray(start, start + FRAGMENT_BYTES);
    const total = start === 0 ? records.length : undefined;
    const answer = readFragment(yield* link.exchange(fragment(Flag.More, piece, total)));
    // A peer may give up in mid-flight, with an alert.
    if (answer.piece.length > 0) return answer.piece;
  }
  return yield* receive(link, yield* link.exchange(fragment(0, records.subarray(start))));
}

function* receive(link: MethodLink, first: Buffer): Task<Buffer> {
  let latest = readFragment(first);
  const { total } = latest;
  const pieces: Buffer[] = [];
  let length = 0;
  for (;;) {
    pieces.push(latest.piece);
    length += latest.piece.length;
    if (Math.max(length, total ?? 0) > MAX_FLIGHT_BYTES)
      throw malformedEap(`a TLS flight of over ${MAX_FLIGHT_BYTES} bytes`);
    if (!latest.hasMore) break;
    latest = readFragment(yield* link.exchange(fragment(0)));
  }
  if (length !== (total ?? length)) throw malformedEap('TLS fragments that do not add up');
  return Buffer.concat(pieces);
}

function readFragment(data: Buffer): { piece: Buffer; hasMore: boolean; total?: number } {
  const hasLength = (data[0] & Flag.Length) !== 0;
  const start = hasLength ? 1 + LENGTH_BYTES : 1;
  if (data.length < start) throw malformedEap('a wrong length in EAP-TLS');
  const total = hasLength ? data.readUInt32BE(1) : undefined;
  return { piece: data.subarray(start), hasMore: (data[0] & Flag.More) !== 0, total };
}

function fragment(flags: number, piece: Buffer = NO_RECORDS, total?: number): EapContent {
  const header = Buffer.alloc(total === undefined ? 1 : 1 + LENGTH_BYTES);
  header[0] = total === undefined ? flags : flags | Flag.Length;
  if (total !== undefined) header.writeUInt32BE(total, 1);
  return { type: EapType.Tls, data: Buffer.concat([header, piece]) };
}

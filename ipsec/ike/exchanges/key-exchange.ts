// One key exchange, on either side. Each secret is used once (RFC 7296 §2.12).
import { concat } from '../message/bytes.js';
import { FatalError } from '../message/errors.js';
import type { IkeError } from '../message/errors.js';
import { Notify } from '../message/numbers.js';
import { kePayload, readPublicValue } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import type { Group } from '../message/transforms.js';
import type { IkeContext } from '../sa/context.js';
import { atEnd } from '../sa/task.js';
import type { Task } from '../sa/task.js';

export interface OwnKe {
  readonly group: Group;
  readonly payload: Payload;
  readonly secret: Uint8Array;
}

/** If it is never finished, the private value is wiped when the task ends. */
export function* startKeyExchange(context: IkeContext, group: Group): Task<OwnKe> {
  const { publicValue, secret } = yield* context.compute({
    kind: 'exchange-start',
    group: group.keyword,
  });
  yield* atEnd(() => secret.fill(0));
  return { group, secret, payload: kePayload(group, publicValue) };
}

/** Returns the shared secret, which lasts no longer than the task. */
export function* finishKeyExchange(
  context: IkeContext,
  { group, secret }: OwnKe,
  response: Payloads,
): Task<Uint8Array> {
  const peerValue = concat(readPublicValue(response, group));
  const operation = { kind: 'exchange-finish', group: group.keyword, secret, peerValue } as const;
  const { shared } = yield* context.compute(operation, () => invalidValue(group));
  secret.fill(0);
  yield* atEnd(() => shared.fill(0));
  return shared;
}

/** The caller wipes the shared secret, since the task that answers lasts as long as its SA. */
export function* answerKeyExchange(
  context: IkeContext,
  group: Group,
  request: Payloads,
): Task<{ payload: Payload; shared: Uint8Array }> {
  const peerValue = concat(readPublicValue(request, group));
  const operation = { kind: 'exchange-answer', group: group.keyword, peerValue } as const;
  const { publicValue, shared } = yield* context.compute(operation, () => invalidValue(group));
  return { payload: kePayload(group, publicValue), shared };
}

function invalidValue({ keyword }: Group): IkeError {
  const reason = `the peer sent an invalid public value for ${keyword}`;
  return new FatalError('invalid_public_value', reason, { type: Notify.INVALID_SYNTAX });
}

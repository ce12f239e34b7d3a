// Which method a login takes: the server offers, and the client takes it or names its own.
import type { Task } from '../ike/sa/task.js';
import { Nak } from './conversation.js';
import type { Authenticator, Supplicant } from './conversation.js';
import { EapType, malformedEap } from './packet.js';
import { MAX_NAME_BYTES } from './users.js';

export interface Method<Result> {
  readonly type: number;
  run(): Task<Result>;
}

/** We always ask, since IDi may be only an address. The answer proves nothing either. */
export function* askIdentity(link: Authenticator): Task<Buffer> {
  const { type, data } = yield* link.ask({ type: EapType.Identity, data: Buffer.alloc(0) });
  if (type !== EapType.Identity) throw malformedEap(`type ${type} in place of an identity`);
  if (data.length <= MAX_NAME_BYTES) return data;
  throw malformedEap(`an identity of over ${MAX_NAME_BYTES} bytes`);
}

/** Begins with the first method. Each is offered at most once. */
export function* offerMethods<Result>([first, ...others]: readonly Method<Result>[]): Task<Result> {
  try {
    return yield* first.run();
  } catch (error) {
    const wanted = others.filter(({ type }) => error instanceof Nak && error.wanted.includes(type));
    if (wanted.length === 0) throw error;
    return yield* offerMethods(wanted);
  }
}

export function* awaitMethod<Result>(
  link: Supplicant,
  user: string,
  method: Method<Result>,
): Task<Result> {
  while (link.request.type !== method.type) {
    const { type } = link.request;
    if (type === EapType.Identity) yield* link.answer({ type, data: Buffer.from(user) });
    else if (type === EapType.Notification) yield* link.answer({ type, data: Buffer.alloc(0) });
    else yield* link.answer({ type: EapType.Nak, data: Buffer.of(method.type) });
  }
  return yield* method.run();
}

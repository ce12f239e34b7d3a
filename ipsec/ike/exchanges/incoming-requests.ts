// Answers the requests of an authenticated peer. Each gets a response, if only an error (§2.21.3).
import { FatalError, isTemporary, malformed } from '../message/errors.js';
import type { IkeError } from '../message/errors.js';
import type { Message } from '../message/message.js';
import { Exchange, nameOf, Notify, ProtocolId } from '../message/numbers.js';
import { notification } from '../message/payloads.js';
import { readProposals } from '../message/sa-payload.js';
import type { IkeSa } from '../sa/ike-sa.js';
import type { Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import { answerChild } from './child-sa-responder.js';
import { answerFollowUp } from './create-child-sa.js';
import { answerIkeRekey } from './ike-sa-rekey.js';
import { answerInformational } from './informational.js';

type RequestKind = 'child' | 'child-rekey' | 'ike-rekey';

export function* answerRequests(session: Session, sa: IkeSa): Task {
  while (!sa.isClosed) {
    const request = yield* sa.nextRequest();
    let kind: RequestKind = 'child';
    session.answering += 1;
    try {
      kind = kindOf(request);
      yield* answer(session, sa, request, kind);
    } catch (error) {
      refuse(session, sa, kind, sa.context.explain(error));
    } finally {
      session.answering -= 1;
    }
    session.advance();
  }
}

function kindOf({ header, payloads }: Message): RequestKind {
  if (header.exchange !== Exchange.CREATE_CHILD_SA) return 'child';
  if (readProposals(payloads)[0].protocol === ProtocolId.ike) return 'ike-rekey';
  return payloads.says(Notify.REKEY_SA) ? 'child-rekey' : 'child';
}

function* answer(
  session: Session,
  sa: IkeSa,
  { header, payloads }: Message,
  kind: RequestKind,
): Task {
  switch (header.exchange) {
    case Exchange.INFORMATIONAL:
      return answerInformational(session, sa, payloads);
    case Exchange.CREATE_CHILD_SA:
      return yield* (kind === 'ike-rekey' ? answerIkeRekey : answerChild)(session, sa, payloads);
    case Exchange.IKE_FOLLOWUP_KE:
      return yield* answerFollowUp(session, sa, payloads);
    default:
      throw malformed(`an exchange of ${nameOf(Exchange, header.exchange)} after authentication`);
  }
}

function refuse(session: Session, sa: IkeSa, kind: RequestKind, error: IkeError): void {
  sa.respond([notification(error.refusal)]);
  if (error instanceof FatalError) session.end(error, 'abandon');
  else if (isTemporary(error))
    session.connection.host.log('debug', `put off a request: ${error.reason}`);
  else session.connection.onError(kind, error, session);
}

// Rekeying the IKE SA, on either side (RFC 7296 §1.3.2, §2.8.2, §2.18, §2.25.2).
import { fromHex, toHex } from '../message/bytes.js';
import { FatalError, malformed, temporary } from '../message/errors.js';
import { NO_SPI } from '../message/header.js';
import type { Spis } from '../message/header.js';
import { findKe } from '../message/payloads.js';
import type { Payloads } from '../message/payloads.js';
import { answerPayload, readProposals } from '../message/sa-payload.js';
import type { Proposal } from '../message/sa-payload.js';
import { TransformType } from '../message/transforms.js';
import { noCommonProposal, PeerRefusal } from '../negotiation/failures.js';
import { asIkeSuite, wipe } from '../negotiation/keys.js';
import type { ByRole, Role } from '../negotiation/keys.js';
import { chooserOf } from '../negotiation/proposals.js';
import type { Suite } from '../negotiation/proposals.js';
import { IkeSa } from '../sa/ike-sa.js';
import { OwnRekey } from '../sa/rekey.js';
import type { Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import { answerCreateChildSa, gatherSecrets, requestCreateChildSa } from './create-child-sa.js';
import type { Accepted } from './create-child-sa.js';

const SUBJECT = 'the rekey of the IKE SA';

export function* rekeyIke(session: Session): Task {
  const old = session.sa;
  const ownRekey = (session.ownRekey = new OwnRekey());
  try {
    const spi = old.table.newSpi();
    const accepted = yield* requestCreateChildSa(old, {
      subject: SUBJECT,
      proposals: keepingPrf(session.connection.settings.proposals, old),
      spi: fromHex(spi),
      likelyGroups: [old.keys.suite.group],
    });
    const hasWon = ownRekey.wins(accepted.nonces);
    if (hasWon) session.collidingSa = undefined;
    if (hasWon && session.followUp?.acceptance.replaces === old) session.followUp.end();
    // The loser of a collision skips the additional key exchanges (RFC 9370 §2.2.4).
    if (!hasWon && accepted.suite.additionalGroups.length > 0) return;

    const spis = { initiator: spi, responder: parseIkeSpi(accepted.spi) };
    const secrets = yield* gatherOrGiveUp(old, accepted);
    const fresh = successorOf(old, 'initiator', accepted.suite, spis, secrets, accepted.nonces);
    session.attach(fresh);
    if (hasWon) session.adopt(fresh);
    (hasWon ? old : fresh).delete();
  } finally {
    session.ownRekey = undefined;
  }
}

export function* answerIkeRekey(session: Session, old: IkeSa, request: Payloads): Task {
  const checkFree = (): void => {
    if (session.isOver || old !== session.sa) throw temporary('the IKE SA is being deleted');
    if (session.running?.exchange.concernsChild)
      throw temporary('a Child SA is being made or deleted');
  };
  checkFree();
  const ours = session.connection.settings.proposals;
  const theirs = readProposals(request);
  const groupId = findKe(request)?.groupId;
  const choose = chooserOf(session.connection.settings);
  const choice = choose(keepingPrf(ours, old), theirs, groupId) ?? choose(ours, theirs, groupId);
  if (choice === undefined) throw noCommonProposal(SUBJECT, ours, theirs);
  const { suite, offer } = choice;
  const spis = { initiator: parseIkeSpi(offer.spi), responder: old.table.newSpi() };

  yield* answerCreateChildSa(session, old, request, {
    suite,
    replaces: old,
    admit(nonces) {
      checkFree();
      session.ownRekey?.collideWith(nonces);
      return { sa: answerPayload(suite, offer, fromHex(spis.responder)), others: [] };
    },
    complete(secrets, nonces) {
      const fresh = successorOf(old, 'responder', suite, spis, secrets, nonces);
      session.attach(fresh);
      if (session.ownRekey) session.collidingSa = fresh;
      else session.adopt(fresh);
    },
  });
}

/** When a rekey changes the PRF, strongSwan 5.9 derives other keys than §2.18 does. */
function keepingPrf(proposals: readonly Proposal[], { keys }: IkeSa): Proposal[] {
  return proposals
    .map(({ protocol, transforms }) => ({
      protocol,
      transforms: transforms.filter(
        ({ type, id }) => type !== TransformType.Prf || id === keys.suite.prf.transformId,
      ),
    }))
    .filter(({ transforms }) => transforms.some(({ type }) => type === TransformType.Prf));
}

/** The peer may have moved to the new SA, so if we cannot follow, the old one is no use either. */
function* gatherOrGiveUp(old: IkeSa, accepted: Accepted): Task<Uint8Array[]> {
  try {
    return yield* gatherSecrets(old, accepted);
  } catch (error) {
    if (error instanceof PeerRefusal) throw error;
    const { code, reason } = old.context.explain(error);
    throw new FatalError(code, reason);
  }
}

function successorOf(
  old: IkeSa,
  role: Role,
  suite: Suite,
  spis: Spis,
  secrets: readonly Uint8Array[],
  nonces: ByRole<Uint8Array>,
): IkeSa {
  const keys = old.keys.next(asIkeSuite(suite), secrets, nonces, spis);
  wipe(secrets);
  const sa = new IkeSa(old.table, old.path, role, spis);
  sa.setKeys(keys);
  return sa;
}

function parseIkeSpi(bytes: Uint8Array): string {
  const spi = toHex(bytes);
  if (spi.length !== NO_SPI.length || spi === NO_SPI)
    throw malformed('an invalid SPI for an IKE SA');
  return spi;
}

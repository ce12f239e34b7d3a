// The responder's part of IKE_AUTH up to the session: which tunnel an initiator is for, and whether
// it proves who it is, by AUTH or by EAP.
import { userOfCertificate } from '../../eap/admission.js';
import { parseCertificate } from '../../pki/certificate.js';
import { identityKey } from '../../pki/identity.js';
import { FatalError, isTemporary, temporary } from '../message/errors.js';
import type { IkeError } from '../message/errors.js';
import { PayloadType } from '../message/numbers.js';
import type { Payload, Payloads } from '../message/payloads.js';
import {
  chosenTooEarly,
  natForbidsRaw,
  noCommonProposal,
  quoteIdentity,
  rejected,
  wrongIdentity,
} from '../negotiation/failures.js';
import type { Pad } from '../negotiation/pad.js';
import { choose } from '../negotiation/proposals.js';
import type { Task } from '../sa/task.js';
import type { WantedChild } from '../sa/wanted-child.js';
import {
  authenticate,
  identify,
  identityAskedIn,
  identityFor,
  readIdentity,
} from './authentication.js';
import { canServe } from './child-sa-responder.js';
import { answerEap } from './eap-responder.js';
import type { Authenticated, HalfOpenSa, Handshake, HandshakeOwner } from './handshake.js';
import { admitUser, radiusClientOf } from './login.js';

/** How many tunnels with the same identity, or with `any`, one peer is tried against. */
const MAX_CANDIDATES = 16;

const ONLY_DIALS = {
  code: 'authentication_method',
  reason: 'the peer connects to us, and a tunnel with login only connects itself',
};
const EAP_SKIPPED = {
  code: 'eap_skipped',
  reason: 'the client sent AUTH in place of a login; have it use EAP, or add ca for certificates',
};

interface Choice {
  readonly connection: HandshakeOwner;
  readonly authenticated: Authenticated;
  readonly wantedChildren: readonly WantedChild[];
  /** If not, IKE_SA_INIT chose another tunnel's algorithms, though the peer offered this one's too. */
  readonly takesSuite: boolean;
}

export interface Admitted extends Omit<Choice, 'takesSuite'> {
  /** What our last response has before the Child SA. */
  readonly proof: readonly Payload[];
}

/** Gives nothing if a login has failed, and the client has been told. */
export function* admitInitiator(
  halfOpen: HalfOpenSa,
  pad: Pad<HandshakeOwner>,
  handshake: Handshake,
  request: Payloads,
): Task<Admitted | undefined> {
  const candidates = findCandidates(halfOpen, pad, request);
  warnOfOtherName(halfOpen, candidates[0], request);
  if (wantsEap(request) && candidates[0].settings.credentials.logins)
    return yield* admitByEap(halfOpen, handshake, candidates, request);
  const { takesSuite, ...choice } = yield* chooseByAuth(halfOpen, handshake, candidates, request);
  const { connection, authenticated } = choice;
  checkFit(halfOpen, handshake, connection, takesSuite);
  const { idAndCerts, auth } = yield* identify(handshake, connection, {
    ...authenticated,
    request,
  });
  return { ...choice, proof: [...idAndCerts, ...auth] };
}

function* admitByEap(
  halfOpen: HalfOpenSa,
  handshake: Handshake,
  candidates: readonly HandshakeOwner[],
  request: Payloads,
): Task<Admitted | undefined> {
  const fitting = candidates.filter(({ settings }) =>
    choose(settings.proposals, [handshake.suite]),
  );
  const first = (halfOpen.likelyConnection = fitting.at(0) ?? candidates[0]);
  checkFit(halfOpen, handshake, first, checkProposals(halfOpen, handshake, first));
  const loggedIn = yield* answerEap(halfOpen, handshake, fitting, request);
  if (!loggedIn) return undefined;
  checkFit(halfOpen, handshake, loggedIn.connection, true);
  return { ...loggedIn, wantedChildren: loggedIn.connection.wantedChildrenAt(halfOpen.ends) };
}

function wantsEap(request: Payloads): boolean {
  return request.find(PayloadType.AUTH) === undefined;
}

/** Throws if the peer offered nothing for this tunnel. Gives whether it takes what was chosen. */
function checkProposals(
  halfOpen: HalfOpenSa,
  { suite }: Handshake,
  { settings: { proposals } }: HandshakeOwner,
): boolean {
  if (choose(proposals, [suite])) return true;
  if (choose(proposals, halfOpen.offers())) return false;
  throw noCommonProposal('the IKE SA', proposals, halfOpen.offers());
}

function checkFit(
  halfOpen: HalfOpenSa,
  { sa, suite }: Handshake,
  connection: HandshakeOwner,
  takesSuite: boolean,
): void {
  halfOpen.likelyConnection = connection;
  if (sa.path.hasNat && connection.settings.encap === 'raw') throw natForbidsRaw();
  if (takesSuite) return;
  halfOpen.preferNextTime(connection);
  throw chosenTooEarly(suite);
}

/** Where users log in, only a certificate does without EAP. A pre-shared key is known to them all. */
function* checkAuth(
  halfOpen: HalfOpenSa,
  handshake: Handshake,
  connection: HandshakeOwner,
  request: Payloads,
): Task<Authenticated> {
  const { credentials } = connection.settings;
  const { login, logins } = credentials;
  if (login) throw rejected(ONLY_DIALS);
  if (logins && (credentials.kind === 'psk' || credentials.authorityHashes.length === 0))
    throw rejected(EAP_SKIPPED);
  const chain = yield* authenticate(handshake, connection, request);
  if (!logins) return chain;
  const proven = userOfCertificate(parseCertificate(chain.certificates[0]), logins.users);
  if ('code' in proven) throw rejected(proven);
  const proof = { method: 'certificate', proven, chain } as const;
  const radius = radiusClientOf(halfOpen, connection);
  return { ...chain, ...admitUser(halfOpen.sa.context, proof, request, radius) };
}

function warnOfOtherName(
  { sa: { context, path }, ends: { remote } }: HalfOpenSa,
  { settings, host }: HandshakeOwner,
  request: Payloads,
): void {
  const asked = settings.credentials.logins && identityAskedIn(request);
  const own = identityFor(settings, path, request);
  if (!asked || identityKey(asked) === identityKey(own) || !context.mayLogUnauthenticated()) return;
  host.log(
    'warn',
    `a client asks for ${quoteIdentity(asked)}, and will likely refuse us as ${quoteIdentity(own)}; have it dial a name of ours, or add that one to our certificate`,
    { reason_code: 'unknown_server_name', remote },
  );
}

/** Of the tunnels that accept the peer's AUTH, the first that has its traffic. */
function* chooseByAuth(
  halfOpen: HalfOpenSa,
  handshake: Handshake,
  candidates: readonly HandshakeOwner[],
  request: Payloads,
): Task<Choice> {
  const { path, context } = halfOpen.sa;
  let fallback: Choice | undefined;
  let misfit: Choice | undefined;
  let failure: IkeError | undefined;
  for (const connection of candidates) {
    try {
      const takesSuite = checkProposals(halfOpen, handshake, connection);
      const authenticated = yield* checkAuth(halfOpen, handshake, connection, request);
      if (connection.isClosed) continue;
      const admitted = {
        connection,
        authenticated,
        wantedChildren: connection.wantedChildrenAt(halfOpen.ends),
        takesSuite,
      };
      const needsNoChoice = candidates.length === 1 || request.all(PayloadType.SA).length === 0;
      const serves = needsNoChoice || canServe(admitted.wantedChildren, request, path);
      if (serves && takesSuite) return admitted;
      if (serves) misfit ??= admitted;
      else if (!fallback?.takesSuite) fallback = admitted;
    } catch (error) {
      failure ??= context.explain(error);
      halfOpen.likelyConnection ??= connection;
    }
  }
  const best = misfit ?? fallback;
  if (best) return best;
  failure ??= temporary('the tunnel was removed');
  throw failure instanceof FatalError || isTemporary(failure) ? failure : rejected(failure);
}

/** Those whose own identity the peer asks for come first. */
function findCandidates(
  halfOpen: HalfOpenSa,
  pad: Pad<HandshakeOwner>,
  request: Payloads,
): HandshakeOwner[] {
  const {
    sa: { path },
    ends,
  } = halfOpen;
  const identity = readIdentity(request, 'initiator');
  const forEap = wantsEap(request) ? pad.findLogins(ends, identity, MAX_CANDIDATES) : [];
  const candidates = forEap.length > 0 ? forEap : pad.find(ends, identity, MAX_CANDIDATES);
  if (candidates.length === 0) {
    // A caller is taken for a tunnel's peer only if it has that peer's address or name.
    const sole = pad.soleConnectionFor(ends);
    const expected = sole?.settings.remoteId;
    const mismatch = expected && expected !== 'any' ? wrongIdentity(identity, expected) : undefined;
    if (mismatch && (mismatch.code === 'identity_type' || sole?.expectsPeerAt(ends.remote))) {
      halfOpen.likelyConnection = sole;
      throw mismatch;
    }
    halfOpen.likelyConnection = 'none';
    throw rejected({
      code: 'unknown_identity',
      reason: `the peer identifies as ${quoteIdentity(identity)}, and no tunnel for its address has that remote_id`,
    });
  }
  const askedFor = identityAskedIn(request);
  const isAskedFor = ({ settings }: HandshakeOwner): boolean =>
    askedFor !== undefined &&
    identityKey(identityFor(settings, path, request)) === identityKey(askedFor);
  return [...candidates.filter(isAskedFor), ...candidates.filter((each) => !isAskedFor(each))];
}

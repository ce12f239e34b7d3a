// What both ends keep from IKE_SA_INIT until IKE_AUTH, which signs it all (RFC 7296 §2.15).
import type { Login } from '../../eap/users.js';
import { SIGNATURE_HASH_IDS } from '../../pki/credentials.js';
import type { Credentials, SignaturePadding, Validity } from '../../pki/credentials.js';
import type { Identity } from '../../pki/identity.js';
import { concat, NO_BYTES, uint16, uint32 } from '../message/bytes.js';
import type { Problem } from '../message/errors.js';
import type { Message } from '../message/message.js';
import { Notify } from '../message/numbers.js';
import { notify, readNonce } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import type { WireProposal } from '../message/sa-payload.js';
import { IkeKeys, lowestNonce, OTHER_ROLE, prf } from '../negotiation/keys.js';
import type { ByRole, IkeSuite, Role } from '../negotiation/keys.js';
import type { Suite } from '../negotiation/proposals.js';
import type { PskRotation } from '../negotiation/psk-rotation.js';
import type { RsaPaddings } from '../negotiation/rsa-padding.js';
import type { IkeSa } from '../sa/ike-sa.js';
import type { HandshakeSummary } from '../sa/peer.js';
import type { Session, SessionOwner } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import type { WantedChild } from '../sa/wanted-child.js';
import type { Ends } from '../settings.js';

export const SIGNATURE_HASHES: Payload = notify(
  Notify.SIGNATURE_HASH_ALGORITHMS,
  concat(...SIGNATURE_HASH_IDS.map(uint16)),
);

export interface Authenticated extends Validity {
  /** With a login, the proven user, and never what IDi claimed. */
  readonly identity: Identity;
  readonly login?: Login;
  readonly certificates: readonly Uint8Array[];
  /** Of its signature, if that is RSA. */
  readonly padding?: SignaturePadding;
  /** The pre-shared key that it used, and the PPK. */
  readonly psk?: Uint8Array;
  readonly ppk?: Uint8Array;
  /** What it was checked against. */
  readonly credentials: Credentials;
}

/** The connection that a handshake is for, as the initial exchanges see it. */
export interface HandshakeOwner extends Pick<
  SessionOwner,
  'settings' | 'host' | 'wants' | 'onError' | 'assignment'
> {
  readonly isClosed: boolean;
  readonly rsaPaddings: RsaPaddings;
  readonly pskRotation: PskRotation;
  /** Whether INITIAL_CONTACT would be true. */
  readonly isOnlyContact: boolean;
  /** False for every address if the tunnel has `remote: any`. */
  expectsPeerAt(address: string): boolean;
  wantedChildrenAt(ends: Ends): WantedChild[];
  /** With a pool: waits for sessions that this peer may have left behind. */
  makeWay?(authenticated: Authenticated, request: Payloads): Task;
  /** Throws unless the peer may connect. Nothing may wait between this and `establish`. */
  checkAuthorized(authenticated: Authenticated): void;
  establish(
    handshake: Handshake,
    authenticated: Authenticated,
    wantedChildren: readonly WantedChild[],
    isInitialContact: boolean,
  ): Session;
  /** Our request has had no answer for a while. */
  onSlow(problem: Problem): void;
  /** We have refused the responder. The IKE SA has to outlast our attempt, to tell it so. */
  onRefusedResponder(): void;
  onRefusedInitiator(problem: Problem, remote: string): void;
}

/** An IKE SA whose initiator has yet to authenticate. */
export interface HalfOpenSa {
  readonly sa: IkeSa;
  /**
   * Where IKE_SA_INIT was answered. The peer has shown that it receives there, so these choose its
   * tunnel and selectors, whatever source a NAT or a forger puts on its IKE_AUTH.
   */
  readonly ends: Ends;
  /** For retransmissions of the request. */
  initResponse?: Uint8Array;
  /** The connection that the peer seems to want, once that is known. */
  likelyConnection?: HandshakeOwner | 'none';
  /** The proposals of its IKE_SA_INIT request. */
  offers(): WireProposal[];
  /** The next IKE_SA_INIT from this address is answered with that connection's proposals. */
  preferNextTime(connection: HandshakeOwner): void;
  onEstablished(): void;
}

/** The proposal that we take from an IKE_SA_INIT request. */
export interface InitChoice {
  readonly suite: Suite;
  readonly offer: WireProposal;
}

export class Handshake {
  readonly nonces: ByRole<Uint8Array>;
  /** What the peer can verify (RFC 7427 §4). */
  readonly peerHashIds: readonly number[];
  /** The responder takes an IKE_AUTH without a Child SA (RFC 6023). */
  readonly mayBeChildless: boolean;
  /** Both ends have said USE_PPK (RFC 8784). */
  readonly mayUsePpk: boolean;
  /** Of our signature, if that is RSA. */
  padding?: SignaturePadding;
  readonly #initMessages: ByRole<Uint8Array>;
  #intermediates: ByRole<Uint8Array> = { initiator: NO_BYTES, responder: NO_BYTES };
  #authMessageId = 1;

  /** Takes the two messages of IKE_SA_INIT and their secret, and gives the SA its first keys. */
  constructor(
    readonly sa: IkeSa,
    readonly suite: IkeSuite,
    messages: ByRole<Message>,
    shared: Uint8Array,
    private readonly startedAtMs: number,
  ) {
    const { initiator, responder } = messages;
    const theirs = messages[OTHER_ROLE[sa.role]].payloads;
    this.nonces = {
      initiator: readNonce(initiator.payloads),
      responder: readNonce(responder.payloads),
    };
    this.#initMessages = {
      initiator: initiator.toUnprotected(),
      responder: responder.toUnprotected(),
    };
    const hashes = theirs.notification(Notify.SIGNATURE_HASH_ALGORITHMS)?.data ?? NO_BYTES;
    this.peerHashIds = Array.from(
      { length: hashes.length >> 1 },
      (_, i) => (hashes[2 * i] << 8) | hashes[2 * i + 1],
    );
    this.mayBeChildless = responder.payloads.says(Notify.CHILDLESS_IKEV2_SUPPORTED);
    this.mayUsePpk = [initiator, responder].every(({ payloads }) => payloads.says(Notify.USE_PPK));
    sa.path.mayFragment = theirs.says(Notify.IKEV2_FRAGMENTATION_SUPPORTED);
    sa.setKeys(IkeKeys.first(suite, shared, this.nonces, sa.spis));
    sa.countInit();
    shared.fill(0);
  }

  /** An additional key exchange is covered by AUTH, and renews the keys (RFC 9242, RFC 9370 §2.2.2). */
  addIntermediate(messages: ByRole<Message>, shared: Uint8Array): void {
    const { keys, spis } = this.sa;
    const chain = (role: Role): Uint8Array =>
      prf(
        this.suite.prf,
        keys.authentication[role],
        this.#intermediates[role],
        messages[role].toSignedForm(),
      );
    this.#intermediates = { initiator: chain('initiator'), responder: chain('responder') };
    this.#authMessageId += 1;
    this.sa.setKeys(keys.next(this.suite, [shared], this.nonces, spis));
    shared.fill(0);
  }

  /** `identity` is the body of the signer's ID payload. */
  signedOctets(signer: Role, identity: Uint8Array, ppk?: Uint8Array): Uint8Array {
    const { keys } = this.sa;
    const key = keys.authentication[signer];
    const mixed = ppk && keys.withPpk(key, ppk);
    const macedId = prf(this.suite.prf, mixed ?? key, identity);
    mixed?.fill(0);
    const { initiator, responder } = this.#intermediates;
    return concat(
      this.#initMessages[signer],
      this.nonces[OTHER_ROLE[signer]],
      macedId,
      ...(this.#authMessageId > 1 ? [initiator, responder, uint32(this.#authMessageId)] : []),
    );
  }

  /** What AUTH is made with after an EAP method that gives no key (RFC 7296 §2.16). */
  keyWithoutMsk(signer: Role, ppk?: Uint8Array): Uint8Array {
    const { keys } = this.sa;
    return ppk ? keys.withPpk(keys.authentication[signer], ppk) : keys.authentication[signer];
  }

  summarize({ certificates, login, psk, ppk }: Authenticated): HandshakeSummary {
    const { sa, startedAtMs, nonces, padding } = this;
    return {
      role: sa.role,
      startedAtMs,
      lowestNonce: lowestNonce(nonces),
      certificates,
      login,
      padding,
      psk,
      hasPpk: ppk !== undefined,
    };
  }
}

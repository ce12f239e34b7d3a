// Post-quantum preshared keys (RFC 8784). Both daemons can take any of several, and a tunnel has one.
import { Refusal } from '../diagnostic.js';
import type { Place } from '../diagnostic.js';
import { parsePpkId } from '../values/scalars.js';
import type { Findings } from './findings.js';
import { isAddressId, Match, matchOf, parseId } from './identities.js';
import type { Id } from './identities.js';
import type { SharedKey } from './key-ring.js';
import type { ImportedConnection, Keys, PpkRequest, Setup } from './model.js';
import { differ, fit, libreswanRank, likelyPeer, ownIdentities, spell } from './shared-keys.js';

/** To strongSwan its owners are PPK_IDs. To Libreswan they are hosts, and `id` is the PPK_ID. */
export interface PpkSecret extends SharedKey {
  readonly id?: string;
}

interface Choice {
  readonly id: string;
  readonly secret: PpkSecret;
}

export class PpkChooser {
  private readonly unused: Set<PpkSecret>;
  /** The PPK_IDs that strongSwan's connections name. */
  private readonly named: ReadonlySet<string>;

  constructor(
    private readonly setup: Setup,
    private readonly hostAddresses: readonly string[],
    private readonly findings: Findings,
  ) {
    this.unused = new Set(setup.ppks);
    const ids = setup.connections.flatMap(({ ppk }) => ppk?.ids ?? []);
    this.named = new Set(ids.map((id) => parseId(id).key));
  }

  /** The tunnel's `ppk`, if it has one. */
  choose(connection: ImportedConnection): Keys | undefined {
    const { ppk, place } = connection;
    if (!ppk) return undefined;
    const choice =
      this.setup.dialect === 'libreswan'
        ? this.asLibreswan(connection, ppk)
        : this.asStrongSwan(place, ppk);
    if (!choice) return undefined;
    const { id, secret } = choice;
    this.unused.delete(secret);
    if (secret.bytes) return { id, secret: spell(secret.bytes), required: ppk.isRequired };
    const at = { ...secret.place, at: place.at };
    return this.findings.refuse(at, 'the PPK is not valid hex or base64', 'correct it');
  }

  /** Libreswan answers with whichever PPK the peer names, whatever `ppk-ids` and its owners say. */
  nameUnused(): void {
    const { dialect, connections } = this.setup;
    const mayBeInUse = dialect === 'libreswan' && connections.some(({ ppk }) => ppk);
    for (const { place } of this.unused) {
      const fix = 'if a peer uses it, put it under ppk in that tunnel';
      this.findings[mayBeInUse ? 'lose' : 'warn'](place, 'no tunnel gets this PPK', fix);
    }
  }

  /** The best match for the PPK_ID, and the last of equals (ike_auth.c, credential_manager.c). */
  private asStrongSwan(place: Place, request: PpkRequest): Choice | undefined {
    const wanted = parseId(request.ids.at(0) ?? '%any');
    const id = isPattern(wanted) ? this.onlyAccepted(place, request, wanted) : wanted;
    if (!id) return undefined;
    const best = bestOf(this.setup.ppks, (secret) => fit(secret, [id]));
    const secret = best.at(-1);
    if (!secret) return this.missing(place, request);
    const text = asPpkId(id);
    if (text === undefined) {
      const fix = 'use one such as branch-2026 at both ends';
      return this.drop(place, request, 'only a PPK_ID of plain text is supported', fix);
    }
    this.nameRivals(place, secret, best);
    return { id: text, secret };
  }

  /** Without one `ppk_id`, a responder takes any PPK that fits. Gives its id if there is just one. */
  private onlyAccepted(place: Place, request: PpkRequest, wanted: Id): Id | undefined {
    const accepted = this.setup.ppks
      .flatMap(({ owners }) => owners)
      .filter((owner) => matchOf(owner, wanted) || matchOf(wanted, owner));
    const isIndifferent = wanted.kind === 'any' && !request.isRequired;
    if (accepted.length === 0) return isIndifferent ? undefined : this.missing(place, request);
    const ids = accepted.filter((id) => !isIndifferent || isPattern(id) || !this.named.has(id.key));
    const id = ids.at(0);
    const fix = "set ppk_id to the peer's, and import again";
    if (!id) {
      const problem = 'the PPKs that other connections name are not accepted from this peer';
      this.findings.warn(place, problem, `if it uses one, ${fix}`);
      return undefined;
    }
    if (isPattern(id) || ids.some(({ key }) => key !== id.key)) {
      return this.drop(place, request, 'a tunnel has one PPK_ID, and this accepts several', fix);
    }
    const problem = 'the one PPK that this accepts is now also offered to the peer';
    this.findings.warn(place, problem, 'remove ppk if the peer does not use it');
    return id;
  }

  /** The first of `ppk-ids` that has a secret, or else the best for the identities (keys.c). */
  private asLibreswan(connection: ImportedConnection, request: PpkRequest): Choice | undefined {
    const [us, peer] = [ownIdentities(connection, this.hostAddresses), likelyPeer(connection)];
    const { ppks } = this.setup;
    const listed = new Map(request.ids.map((id, index) => [id, index]));
    const position = ({ id = '' }: PpkSecret): number => listed.get(id) ?? -1;
    const fitting =
      listed.size > 0
        ? ppks.filter((one) => position(one) >= 0).sort((a, b) => position(a) - position(b))
        : bestOf(ppks, (one) => libreswanRank(one, us, peer));
    const secret = fitting.at(0);
    if (secret?.id === undefined) return this.missing(connection.place, request);
    this.nameRivals(connection.place, secret, fitting);
    return { id: secret.id, secret };
  }

  private nameRivals({ at }: Place, chosen: PpkSecret, fitting: readonly PpkSecret[]): void {
    for (const other of fitting) this.unused.delete(other);
    if (!fitting.some((one) => one !== chosen && (one.id !== chosen.id || differ(one, chosen)))) {
      return;
    }
    const problem = 'several PPKs fit, and only this one is carried over';
    this.findings.lose({ ...chosen.place, at }, problem, "check that it is the peer's");
  }

  /** The daemon goes on without a PPK that it lacks, unless that is required. */
  private missing(place: Place, { isRequired }: PpkRequest): undefined {
    const fix = 'name its id in the connection, and list it in the secrets';
    if (isRequired) return this.findings.refuse(place, 'no secret fits the required PPK', fix);
    this.findings.warn(place, 'no secret fits the PPK, so none is used', fix);
    return undefined;
  }

  private drop(place: Place, { isRequired }: PpkRequest, problem: string, fix: string): undefined {
    return this.findings[isRequired ? 'refuse' : 'lose'](place, problem, fix);
  }
}

function isPattern({ kind }: Id): boolean {
  return kind !== 'one' && kind !== 'unknown';
}

function bestOf(secrets: readonly PpkSecret[], rank: (one: PpkSecret) => number): PpkSecret[] {
  const ranks = secrets.map(rank);
  const top = ranks.reduce((most, one) => Math.max(most, one), Match.None);
  return top === Match.None ? [] : secrets.filter((_, index) => ranks[index] === top);
}

/** strongSwan sends the identity's encoding: no prefix, and an address or a DN in binary. */
function asPpkId(id: Id): string | undefined {
  if (id.kind !== 'one' || isAddressId(id)) return undefined;
  const text = parsePpkId(Buffer.from(id.identity.data).toString('latin1'));
  return text instanceof Refusal ? undefined : text;
}

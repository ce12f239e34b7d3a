// The users of a remote-access tunnel: their entries in its users file, and their certificates.
import { createHash, randomInt, X509Certificate } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { isManual } from '../../../config/model.js';
import type { Config, IkeTunnelConfig } from '../../../config/model.js';
import { CA_FOLDER } from '../../../config/new-server.js';
import { hashOf, loadUsers, removeUser, saveUsers } from '../../../config/users-file.js';
import type { NewUser } from '../../../config/users-file.js';
import { userKey } from '../../../ipsec/eap/users.js';
import type { Account } from '../../../ipsec/eap/users.js';
import { isAddress } from '../../../ipsec/ip/address.js';
import { formatIdentity, IDENTITY_TYPES } from '../../../ipsec/pki/identity.js';
import { intersection, isAnyAddress, union } from '../../../ipsec/spd/ranges.js';
import { toPrefixes } from '../../../ipsec/spd/selector.js';
import { Failure } from '../../failure.js';
import { Authority, canBeAltName, isNamed } from '../ca/authority.js';
import type { Entry } from '../ca/index-file.js';
import { whileLocked } from '../files.js';
import type { Profile } from './profiles/profile.js';

/** Nothing in it looks like anything else in it, and a phone has it on one keyboard or two. */
const PASSWORD_ALPHABET = 'abcdefghjkmnpqrstuvwxyz23456789';
const PASSWORD_LENGTH = 20;

export interface Holder extends Account {
  /** The newest that is not revoked. */
  readonly certificate?: Entry;
}

export function newPassword(): string {
  const pick = (): string => PASSWORD_ALPHABET[randomInt(PASSWORD_ALPHABET.length)];
  return Array.from({ length: PASSWORD_LENGTH }, pick).join('');
}

export class Accounts {
  readonly tunnel: IkeTunnelConfig;
  readonly file: string;
  readonly #authority: Authority;

  constructor(config: Config, choice: { tunnel?: string; ca?: string }) {
    const found = config.tunnels.flatMap((tunnel) => {
      if (isManual(tunnel) || (choice.tunnel ?? tunnel.name) !== tunnel.name) return [];
      const file = tunnel.keying.credentials.logins?.usersFile;
      return file === undefined ? [] : { tunnel, file };
    });
    if (found.length > 1)
      throw new Failure('several tunnels have a users file; name one with --tunnel');
    if (found.length === 0) {
      const which =
        choice.tunnel === undefined ? 'no tunnel' : `no tunnel named "${choice.tunnel}"`;
      throw new Failure(
        `${which} has its users in a file; add "users: users.yaml", or run "espgate init --server"`,
      );
    }
    ({ tunnel: this.tunnel, file: this.file } = found[0]);
    this.#authority = new Authority(choice.ca ?? join(dirname(this.file), CA_FOLDER));
  }

  /** Also those who have a certificate and no entry, so that it can be seen and revoked. */
  list(): Holder[] {
    const certificates = new Map(this.#certificates().map((entry) => [userKey(entry.name), entry]));
    const unlisted = [...certificates].map(([key, { name }]): [string, Account] => [
      key,
      { name, addresses: [] },
    ]);
    const accounts = new Map([...unlisted, ...loadUsers(this.file, process.env)]);
    return [...accounts].map(([key, account]) => ({
      ...account,
      certificate: certificates.get(key),
    }));
  }

  /** Without a password the user gets a certificate. `check` throws if the outcome will not do. */
  add(user: NewUser, check: () => void): Promise<void> {
    return whileLocked(dirname(this.file), async () => {
      const { name, password } = user;
      if (this.find(name))
        throw new Failure(`there is a user "${name}" already; remove that one first`);
      saveUsers(this.file, [user], process.env);
      try {
        check();
        if (password === undefined)
          await this.#authority.issue({ name, role: 'user', altNames: [identityFor(name)] });
      } catch (error) {
        removeUser(this.file, name, process.env);
        throw error;
      }
    });
  }

  /** Revoking comes first, so that a later user of the same name brings no certificate back. */
  remove(name: string): Promise<{ revoked: Entry[]; warnings: string[] }> {
    return whileLocked(dirname(this.file), async () => {
      const account = this.#get(name);
      const isTheirs = (entry: Entry): boolean =>
        entry.role === 'user' && isNamed(entry, account.name);
      const hasAny = this.#authority.exists && this.#authority.entries.some(isTheirs);
      const revoked = hasAny ? await this.#authority.revoke(isTheirs) : [];
      removeUser(this.file, name, process.env);
      if (hasAny) return { revoked, warnings: this.#warnOfUnusedCrl() };
      const elsewhere = 'a certificate from another CA gets in again if you add this name again';
      return { revoked, warnings: account.ntHash ? [] : [elsewhere] };
    });
  }

  profileOf(name: string, given: { password?: string; serverCa?: string }): Profile {
    const account = this.#get(name);
    if (!loadUsers(this.file, process.env).has(userKey(name)))
      throw new Failure(`"${account.name}" cannot log in until ${this.file} lists that name`);
    const { password } = given;
    if (
      password !== undefined &&
      hashOf(password) !== Buffer.from(account.ntHash ?? []).toString('hex')
    ) {
      throw new Failure(`that is not the password of "${account.name}"`);
    }
    const { children } = this.tunnel.keying;
    const offered = union(children.flatMap(({ localSubnets = [] }) => localSubnets));
    const reached = account.subnets ? intersection(offered, union(account.subnets)) : offered;
    return {
      ...this.#server(given.serverCa ?? this.#authority.certificateFile),
      user: account.name,
      password,
      client: account.ntHash ? undefined : this.#clientOf(account),
      routes: reached.flatMap(toPrefixes),
      isFullTunnel: reached.some((subnet) => subnet.family === 4 && isAnyAddress(subnet)),
      dns: this.tunnel.pool?.dns ?? { servers: [], domains: [] },
    };
  }

  #warnOfUnusedCrl(): string[] {
    const { credentials } = this.tunnel.keying;
    const expiries = credentials.kind === 'certificate' ? credentials.expiries : [];
    if (expiries.some(({ role }) => role === 'crl')) return [];
    return [
      `the tunnel has no crl, so the certificate gets in again if you add this name again; add ${this.#authority.crlFile}`,
    ];
  }

  #server(caFile: string): Pick<Profile, 'server' | 'ca'> {
    const { localId, credentials } = this.tunnel.keying;
    const { fqdn, ipv4, ipv6 } = IDENTITY_TYPES;
    if (
      credentials.kind !== 'certificate' ||
      !localId ||
      !([fqdn, ipv4, ipv6] as number[]).includes(localId.type) ||
      !canBeAltName(formatIdentity(localId))
    ) {
      throw new Failure(
        'for a profile, the tunnel needs cert, and as local_id the name that devices dial',
      );
    }
    const ca = existsSync(caFile) ? new X509Certificate(readFileSync(caFile)) : undefined;
    if (!ca || !credentials.chain.some((der) => new X509Certificate(der).verify(ca.publicKey))) {
      throw new Failure(
        `${caFile} did not issue the server's certificate; name the root that did with --server-ca`,
      );
    }
    return { server: formatIdentity(localId), ca };
  }

  #clientOf({ name, certificate: entry }: Holder): Profile['client'] {
    const files = entry && this.#authority.filesOf(entry);
    if (!entry || !files || !existsSync(files.key)) {
      throw new Failure(
        `"${name}" has no password, and no certificate with its key in ${this.#authority.folder}`,
      );
    }
    const [certificate, key] = [files.certificate, files.key].map((path) =>
      readFileSync(path, 'latin1'),
    );
    return { id: entry.alt_names[0], certificate, key, importPassword: newPassword() };
  }

  #certificates(): Entry[] {
    const entries = this.#authority.exists ? this.#authority.entries : [];
    return entries.filter(({ role, revoked }) => role === 'user' && !revoked);
  }

  find(name: string): Holder | undefined {
    return this.list().find((account) => userKey(account.name) === userKey(name));
  }

  #get(name: string): Holder {
    const account = this.find(name);
    if (account) return account;
    throw new Failure(`there is no user "${name}"; see "espgate user list"`);
  }
}

/** Apple's devices cannot go by a DN, so each certificate has a name that any client can send. */
function identityFor(name: string): string {
  if (canBeAltName(name) && !isAddress(name) && /^[a-z]/i.test(name)) return name;
  return `user-${createHash('sha256').update(name).digest('hex').slice(0, 20)}.invalid`;
}

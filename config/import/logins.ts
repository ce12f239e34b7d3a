// strongSwan's EAP settings and secrets, as `users` on a server and `login` on a client.
import { userKey } from '../../ipsec/eap/users.js';
import { Refusal } from '../diagnostic.js';
import { hashOf } from '../users-file.js';
import { parsePassword } from '../users.js';
import { parseUserName } from '../values/logins.js';
import type { Findings } from './findings.js';
import { Match, matchOf, parseId } from './identities.js';
import type { ImportedAuth, ImportedConnection, ImportedEap, Keys } from './model.js';
import type { Options } from './options.js';
import type { SharedKey } from './key-ring.js';
import { commonMethod } from './shared-options.js';
import type { Method } from './shared-options.js';

export interface Password extends SharedKey {
  /** An NTLM secret, which is the password's hash. */
  readonly isHash: boolean;
}

/** What one end's settings say. */
interface End {
  readonly method?: Method;
  readonly eapId?: string;
}

/** With EAP at one end, the method is how the other proves itself. */
export function readMethods(
  connection: Options,
  local: End,
  remote: End,
): Pick<ImportedAuth, 'method' | 'eap'> {
  const [client, server] = isEap(local.method) ? [local, remote] : [remote, local];
  if (isEap(server.method)) {
    const problem = 'a server cannot prove itself by EAP alone';
    connection.findings.refuse(connection.place, problem, 'give it a certificate');
    return { method: 'psk' };
  }
  if (!isEap(client.method))
    return { method: commonMethod(connection, server.method, client.method) };
  const role = client === local ? 'client' : 'server';
  const eap = { role, isTls: client.method === 'eap-tls', id: client.eapId } as const;
  if (eap.isTls && server.method === 'psk') {
    const problem = 'with EAP-TLS, the server needs a certificate too';
    connection.findings.refuse(connection.place, problem, 'give it one');
  }
  return { method: server.method ?? 'psk', eap };
}

function isEap(method?: Method): method is 'eap-mschapv2' | 'eap-tls' {
  return method === 'eap-mschapv2' || method === 'eap-tls';
}

export class LoginWriter {
  private readonly unused: Set<Password>;

  constructor(
    private readonly passwords: readonly Password[],
    private readonly findings: Findings,
  ) {
    this.unused = new Set(passwords);
  }

  write(connection: ImportedConnection): Keys | undefined {
    const { eap } = connection.authentication;
    if (!eap) return undefined;
    if (eap.role === 'client') return { login: this.login(connection, eap) };
    if (!eap.isTls) return { users: this.users(connection, eap) };
    const { place, access } = connection;
    if (!access?.pool || isNamed(eap.id)) {
      const problem = 'EAP-TLS is carried over only with a pool, and for any EAP identity';
      return this.findings.refuse(place, problem, 'add a pool, or narrow it by ca or remote_id');
    }
    const problem = 'the same certificates are accepted without EAP too';
    return void this.findings.warn(place, problem, 'nothing needs to change');
  }

  nameUnused(): void {
    for (const { place } of this.unused) {
      const problem = 'this EAP secret is not carried over, as no tunnel has a use for it';
      this.findings.lose(place, problem, 'add the user by hand, or remove it');
    }
  }

  /** A server that asks for no EAP identity takes the IKE identity for the user. */
  private users({ authentication, place }: ImportedConnection, eap: ImportedEap): unknown {
    const admitted = parseId(
      eap.id === undefined
        ? (authentication.remoteId ?? '%any')
        : isNamed(eap.id)
          ? eap.id
          : '%any',
    );
    const users = new Map<string, [name: string, keys: Keys]>();
    for (const password of this.passwords) {
      for (const owner of password.owners.filter((one) => matchOf(one, admitted) !== Match.None)) {
        const name = parseUserName(owner.text.replace(/^@+/, ''));
        const hash = this.hash(password);
        this.unused.delete(password);
        if (owner.kind !== 'one' || name instanceof Refusal || users.has(userKey(name))) {
          const problem = 'a password is carried over only for one plain name, and only the first';
          this.findings.lose(password.place, problem, 'give each user a name of their own');
        } else if (hash) users.set(userKey(name), [name, { nt_hash: hash }]);
      }
    }
    if (users.size === 0)
      this.findings.warn(place, 'no EAP secret fits, so nobody can log in', 'add users');
    return new Map(users.values());
  }

  private login({ authentication, place }: ImportedConnection, eap: ImportedEap): Keys | undefined {
    const name = isNamed(eap.id) ? eap.id : authentication.localId;
    if (name === undefined)
      return this.findings.refuse(place, 'no user is named', 'set the EAP identity');
    const user = name.replace(/^@+/, '');
    if (eap.isTls) return { user };
    const rank = ({ owners }: Password): number =>
      Math.max(...owners.map((owner) => matchOf(parseId(name), owner)));
    const fitting = this.passwords.filter((one) => !one.isHash && rank(one) !== Match.None);
    const best = fitting.sort((a, b) => rank(a) - rank(b)).at(-1);
    if (best) this.unused.delete(best);
    const password = best && this.text(best);
    if (password) return { user, password };
    return this.findings.refuse(place, 'no password fits our user', 'list it as an EAP secret');
  }

  private hash(password: Password): string | undefined {
    if (password.isHash && password.bytes) return password.bytes.toString('hex');
    const text = this.text(password);
    return text && hashOf(text);
  }

  private text({ bytes, place }: Password): string | undefined {
    const text = parsePassword(bytes?.toString() ?? '');
    return text instanceof Refusal ? this.findings.lose(place, text.problem, 'change it') : text;
  }
}

function isNamed(eapId?: string): eapId is string {
  return eapId !== undefined && !/^%(any|identity)$/i.test(eapId);
}

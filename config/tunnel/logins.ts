// Logins: `users` or `radius` on a server, and `login` on a client.
import { createHash } from 'node:crypto';
import type {
  LoginCredentials,
  LoginServer,
  OwnLogin,
  RadiusSettings,
} from '../../ipsec/eap/settings.js';
import type { Users } from '../../ipsec/eap/users.js';
import { Refusal } from '../diagnostic.js';
import { MAX_FILE_BYTES, MAX_PSK_BYTES } from '../limits.js';
import { LOGIN, RADIUS } from '../schema.js';
import type { TUNNEL } from '../schema.js';
import { readPassword, readUsers, readUsersFile } from '../users.js';
import { pathFrom, readNamedFile } from '../values/secret.js';
import type { SecretReader } from '../values/secret.js';
import type { Section } from '../yaml/section.js';
import type { Node } from '../yaml/tree.js';

type TunnelSection = Section<typeof TUNNEL>;

export const LOGIN_KEYS = ['users', 'radius', 'login'] as const;

const RADIUS_PORT = 1812;
const RADIUS_TIMEOUT_MS = 30_000;
const INTERIM_MS = 600_000;

/** Reads once the users that several tunnels share. */
export class LoginReader {
  private readonly users = new Map<Node | string, Users>();

  constructor(private readonly secrets: SecretReader) {}

  /** Gives nothing for a tunnel without logins. */
  read(tunnel: TunnelSection): LoginCredentials | undefined {
    const [first, second] = LOGIN_KEYS.filter((key) => tunnel.child(key));
    if (second) {
      const problem = `a tunnel cannot have both ${first} and ${second}`;
      tunnel.mistake(second, { problem, fix: 'remove one, or make two tunnels' });
    }
    if (first === 'login') return { login: this.readLogin(tunnel) };
    if (first === 'radius') return { logins: { radius: this.readRadius(tunnel) } };
    const users = tunnel.child('users');
    if (users) return { logins: checkLimits(tunnel, this.readUsers(tunnel, users)) };
    return tunnel.child('pool') && tunnel.child('ca') ? { logins: {} } : undefined;
  }

  private readUsers(tunnel: TunnelSection, node: Node): LoginServer {
    const { secrets } = this;
    const name = typeof node.value === 'string' && node.value.trim();
    if (!name) return { users: this.once(node, () => readUsers(node, secrets, tunnel.report)) };
    const path = pathFrom(node, name);
    const users = this.once(path, () => {
      const file = readNamedFile(path, name, MAX_FILE_BYTES);
      if (!(file instanceof Refusal)) return readUsersFile(path, secrets, tunnel.report);
      return tunnel.mistake('users', file) ?? new Map();
    });
    return { users, usersFile: path };
  }

  private once(source: Node | string, read: () => Users): Users {
    const users = this.users.get(source) ?? read();
    this.users.set(source, users);
    return users;
  }

  private readRadius(tunnel: TunnelSection): RadiusSettings | undefined {
    const radius = tunnel.section('radius', RADIUS);
    if (!radius) return undefined;
    for (const key of ['server', 'secret'] as const) radius.require(key);
    const [host, node] = [radius.get('server'), radius.child('secret')];
    const secret = node && this.secrets.readVerbatim(node)?.bytes;
    if (secret && (secret.length === 0 || secret.length > MAX_PSK_BYTES)) {
      const problem = `the secret must have 1 to ${MAX_PSK_BYTES} bytes`;
      radius.mistake('secret', { problem, fix: 'copy it from the RADIUS server' });
    }
    const port = radius.get('port') ?? RADIUS_PORT;
    const accounting = {
      port: radius.get('accounting_port') ?? port + 1,
      interimMs: radius.get('interim') ?? INTERIM_MS,
    };
    const isAccounting = radius.get('accounting') ?? !tunnel.lacks('pool');
    if (isAccounting && tunnel.lacks('pool')) {
      const problem = 'only the sessions of a pool are reported';
      radius.mistake('accounting', { problem, fix: 'add pool, or remove this' });
    }
    const settings = {
      port,
      nasId: radius.get('nas_id') ?? 'espgate',
      timeoutMs: radius.get('timeout') ?? RADIUS_TIMEOUT_MS,
      accounting: isAccounting ? accounting : undefined,
    };
    return host && secret ? { host, secret, ...settings } : undefined;
  }

  private readLogin(tunnel: TunnelSection): OwnLogin | undefined {
    const login = tunnel.section('login', LOGIN);
    if (!login) return undefined;
    login.require('user');
    if (tunnel.lacks('cert')) login.require('password');
    checkClient(tunnel, login);
    const [user, password] = [login.get('user'), login.child('password')];
    const ntHash = password && readPassword(password, this.secrets, tunnel.report);
    return user ? { user, ntHash, namesServer: !tunnel.lacks('remote_id') } : undefined;
  }
}

/** Only a pool gives each client an address and selectors of its own. */
function checkLimits(tunnel: TunnelSection, server: LoginServer): LoginServer {
  const accounts = tunnel.lacks('pool') ? [...(server.users?.values() ?? [])] : [];
  const limited = accounts.find(({ addresses, subnets }) => addresses.length > 0 || subnets);
  const problem = `${limited?.name} has an address or subnets, which need a pool`;
  if (limited) tunnel.mistake('users', { problem, fix: 'add pool, or remove them' });
  return server;
}

function checkClient(tunnel: TunnelSection, login: Section<typeof LOGIN>): void {
  if (login.child('password') && tunnel.child('cert')) {
    const fix = 'remove cert and key, or remove the password to log in by EAP-TLS';
    login.mistake('password', { problem: 'we log in by password or by certificate', fix });
  }
  if (tunnel.get('remote')?.remoteKind === 'any' || tunnel.get('start') === 'wait') {
    const fix = "give the server's address or name in remote, and remove any start: wait";
    tunnel.mistake('login', { problem: 'only the end that connects can log in', fix });
  }
  if (tunnel.get('remote_id') === 'any' && tunnel.child('ca')) {
    const problem = 'whoever has a certificate from this CA can pose as the server';
    tunnel.warn('remote_id', { problem, fix: "give a name from the server's certificate" });
  }
}

/** Equal for two readings exactly if the users and secrets are. */
export function digestOfLogins(credentials: LoginCredentials): string {
  const spell = (_key: string, value: unknown): unknown => {
    if (value instanceof Map) return [...value];
    if (value instanceof Uint8Array) return value.join();
    return typeof value === 'bigint' ? `${value}` : value;
  };
  return createHash('sha256').update(JSON.stringify(credentials, spell)).digest('base64');
}

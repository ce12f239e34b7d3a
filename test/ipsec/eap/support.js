// A server on which users log in, and its clients, in the world of the IKE tests.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { ntPasswordHash } from '#ipsec/eap/mschapv2-keys.js';
import { IkeSa } from '#ipsec/ike/sa/ike-sa.js';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { loadCertificateCredentials } from '#ipsec/pki/load.js';
import { filesOf } from '../../support/certificates.js';
import { G, P, QUIET } from '../ike/support/pair.js';
import { World } from '../ike/support/world.js';

export const [AUTH, EAP] = [39, 48];
export const NAME = 'vpn.example.com';
export const PASSWORD = 'pässword of tests';
export const GROUP_KEY = { kind: 'psk', secret: Buffer.from('known to every client') };

/** By name: a password, or the keys of an account. */
export function usersOf(entries) {
  const accounts = Object.entries(entries).map(([name, entry]) => {
    const { password, ...keys } = typeof entry === 'string' ? { password: entry } : entry;
    return { name, addresses: [], ntHash: password && ntPasswordHash(password), ...keys };
  });
  return new Map(accounts.map((account) => [account.name.toLowerCase(), account]));
}

export function loginOf(user, password) {
  return { user, ntHash: password && ntPasswordHash(password), namesServer: false };
}

export function certified(own, ca = [], crl = []) {
  const files = filesOf(own ?? ca[0], { ca, crl });
  return loadCertificateCredentials(own ? files : { ca: files.ca, crl: files.crl });
}

/** `logins` and `own` make its credentials. */
export function startServer(logins, own = GROUP_KEY, settings = {}, world = new World()) {
  const site = world.site(P.address);
  const serve = (logins, more) =>
    site.connect({
      ...{ isOpen: true, remoteId: 'any', credentials: { ...own, logins }, ...QUIET },
      localId: own.kind === 'psk' ? parseIdentity(NAME) : undefined,
      children: [{ local: [P.subnet], remote: ['10.1.0.0/16'], start: 'wait' }],
      ...settings,
      ...more,
    });
  const connection = serve(logins);
  let count = 0;
  return Object.assign(site, {
    ...{ connection, serve },
    reload: (logins, credentials = own) => connection.setCredentials({ ...credentials, logins }),
    users: () => connection.sessions.map(({ handshake }) => handshake.login.user.name),
    failures: () => site.log.filter(({ message }) => message.startsWith('login failed')),
    /** Starts a client, each with a subnet of its own. Clients at one address share a site. */
    dial(login, credentials = GROUP_KEY, { address = G.address, ...more } = {}) {
      const client = world.sites.get(address) ?? world.site(address);
      const local = `10.1.${count++}.0/24`;
      return client.connect({
        ...{ name: local, to: P.address, remoteId: parseIdentity(NAME), ...QUIET },
        credentials: { ...credentials, login },
        children: [{ local: [local], remote: [P.subnet] }],
        ...more,
      });
    },
  });
}

export const outcomeOf = (connection) => {
  const { state, problem } = connection.report();
  return state === 'up' ? state : problem?.code;
};

/** For logins that need the event loop, as TLS does. */
export async function settle(world, isDone) {
  for (let turns = 0; !isDone() && turns < 2000; turns++) {
    world.run(5);
    await nextTurn();
  }
}

/** Lets `change` replace the payloads of each `compose` (a request) or `respond` of IKE. */
export function tamper(t, method, change) {
  const original = IkeSa.prototype[method];
  t.teardown(() => (IkeSa.prototype[method] = original));
  IkeSa.prototype[method] = function (...args) {
    return original.apply(this, args.with(-1, change(args.at(-1)) ?? args.at(-1)));
  };
}

export const eapIn = (payloads) => payloads.find(({ type }) => type === EAP)?.body;

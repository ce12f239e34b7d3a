// Configurations for IKEv2 tunnels, and many such tunnels at once between espgate and strongSwan.
import { Pki } from '../../support/certificates.js';
import { startGateway } from './gateway.js';
import { SUBNETS } from './line.js';
import { connection, startStrongSwan } from './strongswan.js';

export const PSK = 'made up for the lab, and long enough';
export const SECRETS = { ike: { secret: PSK } };

/** Identities that do not depend on addresses: keys for our tunnel, and for strongSwan's connection. */
export const NAMED = {
  ours: { local_id: 'g.example.org', remote_id: 'p.example.org' },
  theirs: {
    local: { auth: 'psk', id: 'p.example.org' },
    remote: { auth: 'psk', id: 'g.example.org' },
  },
};

/** The four keys that most people need, for gateway `near` ('g' or 'p'), and any `more`. */
export function ikeTunnel(nodes, near, { outer = 4, inner = [4], ...more } = {}) {
  const far = near === 'g' ? 'p' : 'g';
  return {
    remote: nodes[far].address[outer],
    local_subnets: inner.map((version) => SUBNETS[near][version]),
    remote_subnets: inner.map((version) => SUBNETS[far][version]),
    psk: PSK,
    ...more,
  };
}

/** Starts strongSwan on P with one connection `lab`. Takes the options of `connection`. */
export function startPeer(line, keys, options) {
  const configuration = { connections: { lab: connection(line, 'p', keys) }, secrets: SECRETS };
  return startStrongSwan(line.p, configuration, options);
}

/** Starts espgate on G with one tunnel `lab`. Takes the options of `ikeTunnel`. */
export function startLab(line, keys) {
  return startGateway(line.g, { tunnels: { lab: ikeTunnel(line, 'g', keys) } });
}

/** kernel-libipsec adds routes whatever it is told. After the main table, they do no harm. */
export const OWN_ROUTES = { routing_table_prio: 40_000 };

/** A answers to all of 10.100.0.0/16. kernel-libipsec needs P to own each far address itself. */
async function spreadHosts({ a, g, p }, pairs) {
  const farHosts = pairs.flatMap(({ far, tunnel, child }) => [
    far,
    tunnel.remote_subnets,
    child?.local_ts ?? [],
  ]);
  await Promise.all([
    a.ip('route add local 10.100.0.0/16 dev lo'),
    g.ip(`route add 10.100.0.0/16 via ${a.address[4]}`),
    p.ip(...farHosts.flat().map((address) => `address replace ${address} dev lo`)),
  ]);
}

/** Those of `flows`, each `{ near, far }`, on which a ping from `node` goes unanswered. */
export async function silentFlows(node, flows) {
  const pings = flows.map(
    ({ near, far }, index) => `(ping -qn -c1 -i0.2 -w15 -I ${near} ${far} >&2 || echo ${index}) &`,
  );
  const failed = await node.run(`${pings.join('\n')}\nwait`);
  return (failed.match(/\d+/g) ?? []).map((index) => flows[index]);
}

function pairOf(line, spec, index) {
  const { role = 'initiator', outer = 4, ours, theirs, child } = spec;
  const [name, near, far] = [`t${index}`, `10.100.${index}.1`, `10.200.${index}.1`];
  const [ourId, theirId] = [`g${index}.example.org`, `p${index}.example.org`];
  const tunnel = ikeTunnel(line, 'g', {
    ...{ outer, local_subnets: [near], remote_subnets: [far] },
    ...{ local_id: ourId, remote_id: theirId, start: role === 'initiator' ? 'now' : 'wait' },
    ...ours,
  });
  const connectionThat = (initiates) =>
    connection(line, 'p', {
      outer,
      children: {
        [name]: {
          local_ts: far,
          remote_ts: near,
          start_action: initiates ? 'start' : 'none',
          ...child,
        },
      },
      ...theirs,
      local: { auth: 'psk', id: theirId, ...theirs?.local },
      remote: { auth: 'psk', id: ourId, ...theirs?.remote },
    });
  const secret = spec.secret && { id: spec.secretId ?? ourId, secret: spec.secret };
  return { ...spec, role, name, near, far, tunnel, connectionThat, secret };
}

/** Each of `specs` twice, with espgate as initiator and as responder. */
export function inBothRoles(specs) {
  return ['initiator', 'responder'].flatMap((role) =>
    specs.map((spec) => ({ ...spec, role, title: `${spec.title}, as ${role}` })),
  );
}

/**
 * One tunnel for each of `specs` between espgate on G and strongSwan on P. A spec has a `title`,
 * espgate's `role`, further keys for our tunnel (`ours`), for strongSwan's connection (`theirs`)
 * and its `child`, and perhaps strongSwan's `secret`. Each of the returned `pairs` also has its
 * `name` at both ends, and its hosts `near` and `far`. Of the options, `config` and `env` add to
 * espgate's, and the others are strongSwan's.
 */
export async function startPairs(line, specs, options = {}) {
  const { credentials, secrets, settings, logLevel, wrapper, config, env } = options;
  const pairs = specs.map((spec, index) => pairOf(line, spec, index + 1));
  const byName = (valueOf, prefix = '') =>
    Object.fromEntries(pairs.map((pair) => [prefix + pair.name, valueOf(pair)]));
  const configuration = (mayInitiate) => ({
    connections: byName((pair) => pair.connectionThat(mayInitiate && pair.role === 'responder')),
    secrets: { ...SECRETS, ...secrets, ...byName((pair) => pair.secret, 'ike-') },
    credentials,
  });
  const crowd = {
    ...OWN_ROUTES,
    block_threshold: 1000,
    retransmit_timeout: 1,
    retransmit_base: 1.2,
    retransmit_tries: 12,
  };
  const [peer] = await Promise.all([
    startStrongSwan(line.p, configuration(false), {
      logLevel,
      wrapper,
      settings: { ...crowd, ...settings },
    }),
    spreadHosts(line, pairs),
  ]);
  await line.p.ip('route add 10.100.0.0/16 dev ipsec0');
  const tunnels = { ...byName((pair) => pair.tunnel), ...config?.tunnels };
  const gateway = await startGateway(line.g, { ...config, tunnels }, { env });
  await peer.load(configuration(true));
  return { gateway, peer, pairs };
}

/** Has strongSwan rekey the child and then the IKE SA of each name, and waits until it has. */
export async function rekeyFromPeer(peer, names) {
  const kinds = {
    child: (sa) =>
      sa.children.filter(({ state }) => state === 'INSTALLED').map((child) => child['spi-in']),
    ike: (sa) => [sa['initiator-spi']],
  };
  const spisByName = async (spisOf) => {
    const sas = await peer.sas();
    return names.map((name) => sas.filter((sa) => sa.name === name).flatMap(spisOf));
  };
  for (const [kind, spisOf] of Object.entries(kinds)) {
    const before = await spisByName(spisOf);
    for (const name of names) await peer.rekey({ [kind]: name });
    const isReplaced = (spis, index) =>
      spis.length === before[index].length && spis.every((spi) => !before[index].includes(spi));
    const isDone = async () => (await spisByName(spisOf)).every(isReplaced);
    await peer.process.until(`rekeying each ${kind} SA`, isDone, { intervalMs: 50 });
  }
}

/** Has M translate what `side` ('g' or 'p') sends, to `to` such as `192.0.2.254:5000-5999`. */
export async function translate({ m, ...nodes }, side, to) {
  await m.run(['nft', '-f', '-'], {
    input: `add table ip nat; delete table ip nat
      table ip nat { chain out { type nat hook postrouting priority srcnat;
        ip saddr ${nodes[side].address[4]} meta l4proto udp snat to ${to}; }; }`,
  });
  await m.run(['conntrack', '--flush']);
}

/** Has M drop what it would forward if one of `matches` holds, in place of earlier ones. */
export function dropAt(m, ...matches) {
  return m.run(['nft', '-f', '-'], {
    input: `add table inet loss; delete table inet loss
      table inet loss { chain pass { type filter hook forward priority 0;
        ${matches.map((match) => `${match} drop;`).join(' ')} }; }`,
  });
}

/**
 * Gives each of `specs` certificates from one CA, made with the `certificate` options of
 * test/support/certificates.js. Each end goes by its DNS name, or with `byDn` by its subject.
 */
export function withCertificates(lab, specs) {
  const ca = new Pki(lab.file('pki')).authority('root', { key: 'rsa2048' });
  const credentials = { x509ca: [ca.certFile], private: [] };
  const certified = specs.map(
    ({ certificate: { names = [], ...options }, byDn, ...spec }, index) => {
      const [own, other] = ['near', 'far'].map((end) => {
        const name = `${end}${index}.example.org`;
        const holder = ca.issue(name, { ...options, names: [`DNS:${name}`, ...names] });
        return { ...holder, id: byDn ? `O=Test, CN=${name}` : name };
      });
      credentials.private.push(lab.file('key.pem', other.key));
      const files = { cert: own.certFile, key: { file: own.keyFile }, ca: ca.certFile };
      return {
        ...spec,
        ours: {
          ...files,
          psk: undefined,
          local_id: byDn ? undefined : own.id,
          remote_id: other.id,
          ...spec.ours,
        },
        theirs: {
          local: { auth: 'pubkey', id: other.id, certs: other.certFile, ...spec.theirs?.local },
          remote: { auth: 'pubkey', id: own.id, ...spec.theirs?.remote },
        },
      };
    },
  );
  return { specs: certified, credentials };
}

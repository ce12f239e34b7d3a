// Each way of authenticating as user nobody: in a gateway from files, and in a program from Buffers.
import { createPrivateKey, randomBytes } from 'node:crypto';
import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { serialize } from 'node:v8';
import t from 'tap';
import { Pki } from '../../support/certificates.js';
import { ikeTunnel, PSK, rekeyFromPeer, SECRETS } from '../support/ike.js';
import { startGateway } from '../support/index.js';
import { connection, PLUGINS } from '../support/strongswan.js';
import { asUser, createSite, FAR, INNER, startUserspace } from './site.js';

const STREAM = join(import.meta.dirname, 'stream.js');
const [OUR_ID, THEIR_ID] = ['ci.example.org', 'vpn.example.org'];
const FORWARD = `127.0.0.1:7000=${FAR[4]}:7000`;
const PPK = 'made up for the lab, and over 32 bytes long';

t.setTimeout(0);
const site = await createSite(t, {}, { plugins: `${PLUGINS} eap-identity eap-tls` });
const { lab, g, p, peer } = site;

const root = new Pki(lab.file('pki')).authority('root');
const issuer = root.authority('upper').authority('lower', { key: 'rsa2048' });
const issue = (by, id, key) => by.issue(id, { names: [`DNS:${id}`], key });
const [rsa, ecdsa] = ['rsa2048', 'P-384'].map((key) => issue(issuer, OUR_ID, key));
const [direct, server] = [issue(root, OUR_ID), issue(issuer, THEIR_ID, 'rsa2048')];

const inPem = ({ chain, key }) => ({
  cert: Buffer.concat(chain.map(({ cert }) => cert)),
  key,
  ca: [Buffer.from(`# A bundle, with a comment\n${root.cert}`)],
  crl: [root.crl().pem],
});
const inDer = ({ der, key }) => ({
  cert: der,
  key: createPrivateKey(key).export({ type: 'pkcs8', format: 'der' }),
  ca: root.der,
});
const NAMED = { psk: undefined, local_id: OUR_ID, remote_id: THEIR_ID };
const DIALLING = { ...NAMED, virtual_ip: true, local_subnets: undefined };
const signing = { local: { id: THEIR_ID, certs: server.certFile }, remote: { auth: 'pubkey' } };
const lending = { ...signing, pools: 'lab', child: { remote_ts: 'dynamic' } };
const FRAGMENTS = /reassembled fragmented IKE message.*splitting IKE message/s;
const manualSa = (spi) => ({ spi, key: randomBytes(16), auth_key: randomBytes(32) });

/** `theirs` is for strongSwan, whose log then shows `proof`. The last has an espgate in its place. */
const WAYS = {
  'RSA with a chain': { ours: { ...NAMED, ...inPem(rsa) }, theirs: signing, proof: FRAGMENTS },
  'ECDSA with a chain, over IPv6': {
    ours: { ...NAMED, ...inPem(ecdsa), outer: 6 },
    theirs: { ...signing, outer: 6 },
    proof: FRAGMENTS,
  },
  'a certificate in DER, with a virtual IP': {
    ours: { ...DIALLING, ...inDer(direct) },
    theirs: lending,
    proof: /with ECDSA\S* successful.*assigning virtual IP/s,
  },
  'EAP-TLS, with a virtual IP': {
    ours: { ...DIALLING, ...inPem(rsa), login: { user: OUR_ID } },
    theirs: { ...lending, remote: { auth: 'eap-tls', eap_id: '%any' } },
    proof: /EAP_TLS succeeded.*assigning virtual IP/s,
  },
  'a PPK': {
    ours: { psk: Buffer.from(PSK), ppk: { id: 'lab', secret: Buffer.from(PPK) } },
    theirs: { remote: { auth: 'psk' }, ppk_id: 'lab', ppk_required: true },
    proof: /using PPK for PPK_ID 'lab'/,
  },
  'manual keys': { ours: { psk: undefined, manual: { in: manualSa(1001), out: manualSa(1002) } } },
};

/** The same keys as a file has them. */
function spelledOut(value, key) {
  if (Array.isArray(value)) return value.map((item) => spelledOut(item, key));
  if (typeof value !== 'object') return value;
  if (!Buffer.isBuffer(value)) {
    const entries = Object.entries(value).map(([name, inner]) => [name, spelledOut(inner, name)]);
    return Object.fromEntries(entries);
  }
  if (!['cert', 'ca', 'crl'].includes(key)) return { hex: value.toString('hex') };
  const file = lab.file(key, value);
  chmodSync(file, 0o644);
  return file;
}

/** Takes the `steps` while one connection is busy, which must lose nothing. */
async function underTraffic(args, steps) {
  const command = [...asUser('nobody'), process.execPath, STREAM, ...args];
  const stream = g.spawn(command, { interactive: true });
  for (const [name, step] of Object.entries({ start: () => {}, ...steps })) {
    await step();
    stream.stdin.write(`${name}\n`);
    await stream.waitFor(new RegExp(name));
  }
  stream.stdin.end();
  await stream.succeeded();
}

function loadStrongSwan(theirs) {
  return peer.load({
    connections: { lab: connection(site, 'p', theirs) },
    pools: { lab: { addrs: '10.99.0.0/24' } },
    secrets: { ...SECRETS, ppk: { id: 'lab', secret: PPK } },
    credentials: {
      x509ca: [root, ...issuer.chain].map(({ cert }) => lab.file('ca.pem', cert)),
      private: [server.keyFile],
    },
  });
}

async function replaceStrongSwan({ manual }) {
  await peer.stop();
  const keys = { psk: undefined, encap: 'udp', manual: { in: manual.out, out: manual.in } };
  await startGateway(p, { tunnels: { lab: ikeTunnel(site, 'p', spelledOut(keys)) } });
}

for (const [title, { ours, theirs, proof }] of Object.entries(WAYS)) {
  t.test(title, async (t) => {
    await (theirs ? loadStrongSwan(theirs) : replaceStrongSwan(ours));
    const logStart = peer.log.length;
    const settings = ikeTunnel(site, 'g', { local_subnets: INNER[4], ...ours });
    const byPeer = theirs && { theirRekey: () => rekeyFromPeer(peer, ['lab']) };

    const gateway = await startUserspace(site, { forward: FORWARD }, spelledOut(settings));
    await gateway.until('up');
    await underTraffic([], {
      ...byPeer,
      ...(theirs && { ourRekey: () => gateway.ask('rekey', 'lab') }),
      reload() {
        gateway.rewrite({ ...gateway.config, proxy: { socks: '127.0.0.1:1080' } });
        return gateway.ask('reload');
      },
    });
    t.match(await gateway.stop(), { code: 0 });
    if (proof) t.match(peer.log.slice(logStart), proof);

    await t.resolves(underTraffic([serialize(settings).toString('base64')], byPeer), 'Buffers');
  });
}

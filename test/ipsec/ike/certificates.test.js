import t from 'tap';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { loadCertificateCredentials } from '#ipsec/pki/load.js';
import { DAY_MS, filesOf, Pki } from '../../support/certificates.js';
import { range } from '../support/packets.js';
import {
  assertAgreement,
  carriesTraffic,
  HYBRID,
  problemOf,
  QUIET,
  rekey,
  startEnd,
  startPair,
  stateOf,
} from './support/pair.js';
import { AUTH, bodyOf, startScript, Type } from './support/script.js';
import { World } from './support/world.js';

const pki = new Pki(t.testdir());
const ca = pki.authority('root');
const issue = (name, options, issuer = ca) =>
  issuer.issue(name, { names: [`DNS:${name}.example.com`], ...options });
const [good, revoked, own] = [issue('peer'), issue('peer'), issue('own', { key: 'rsa2048' })];
const crl = ca.crl([revoked]);

function credentialsOf(holder, crls = [crl]) {
  return loadCertificateCredentials(filesOf(holder, { ca: [ca], crl: crls }));
}

function settingsOf(holder, name, peerName) {
  const [localId, remoteId] = [name, peerName].map((each) => parseIdentity(`${each}.example.com`));
  return { credentials: credentialsOf(holder), localId, remoteId };
}

const OURS = settingsOf(own, 'own', 'peer');
const theirs = (holder) => settingsOf(holder, 'peer', 'own');

t.test('RSA and ECDSA certificates work in either role', async () => {
  assertAgreement(startPair(OURS, theirs(good)));
  assertAgreement(startPair(theirs(good), OURS));
});

t.test(
  'a refused RSA padding is changed in either role, unless the setting fixes it',
  async (t) => {
    const { credentials, ...settings } = theirs(good);
    const verify = (...args) => {
      const verification = credentials.verify(...args);
      return verification.padding === 'pkcs1'
        ? verification
        : { code: 'signature_invalid', reason: 'no PSS' };
    };
    const peer = { ...settings, credentials: { ...credentials, verify } };
    for (const [rsaPadding, state] of Object.entries({ auto: 'up', pss: 'down', pkcs1: 'up' })) {
      const ours = { ...OURS, rsaPadding };
      t.same(
        [startPair(ours, peer), startPair(peer, ours)].map(({ g }) => stateOf(g)),
        [state, state],
        rsaPadding,
      );
    }
  },
);

t.test('our DN goes out as the certificate has it, however local_id spells it', async (t) => {
  const localId = parseIdentity('o=test, cn=OWN');
  const sent = [];
  const { credentials, ...settings } = theirs(good);
  const verify = (claim, ...rest) => (
    sent.push(claim.identity),
    credentials.verify(claim, ...rest)
  );
  const peers = { ...settings, remoteId: localId, credentials: { ...credentials, verify } };
  assertAgreement(startPair({ ...OURS, localId }, peers));
  t.ok(own.der.includes(sent[0].data));
  t.notOk(own.der.includes(localId.data));
});

const stolen = theirs(good);
stolen.credentials = { ...stolen.credentials, sign: credentialsOf(revoked).sign };

for (const [what, code, settings] of [
  ['is expired', 'certificate_expired', theirs(issue('peer', { days: [-10, -1] }))],
  ['is revoked', 'certificate_revoked', theirs(revoked)],
  [
    'is from another CA',
    'certificate_untrusted',
    theirs(issue('peer', {}, pki.authority('other'))),
  ],
  ['is for another name', 'certificate_identity', theirs(issue('else'))],
  ['comes without its key', 'signature_invalid', stolen],
]) {
  t.test(`a certificate that ${what} is refused in either role`, async (t) => {
    const [asInitiator, asResponder] = [startPair(OURS, settings), startPair(settings, OURS)];
    for (const site of [asInitiator.g, asResponder.p]) {
      t.same([problemOf(site).code, site.installs, site.policyRequests], [code, 0, []]);
    }
    t.equal(asInitiator.p.installed.size, 0, 'the responder is told');
  });
}

t.test('a new CRL disconnects a peer that it revokes', async (t) => {
  const { world, g } = startPair({ ...OURS, credentials: credentialsOf(own, []) }, theirs(revoked));
  t.equal(stateOf(g), 'up');
  g.connection.setCredentials(OURS.credentials);
  t.equal(g.installed.size, 0);
  world.run(5000);
  t.same([problemOf(g).code, g.installs], ['certificate_revoked', 1]);
});

const brief = issue('peer', { days: [-1, 1] });
const msLeft = (world, { x509 }) => Date.parse(x509.validTo) - world.epochMs;

/** The two ends' calendar, and nothing else, leaps to a minute before the certificate expires. */
function nearExpiry(world, holder) {
  world.stepCalendar(msLeft(world, holder) - 60_000);
}

/** An end that would go on for ever, as many do. */
function heedless(settings) {
  const recheck = () => ({ notAfterMs: Infinity });
  return { ...settings, credentials: { ...settings.credentials, recheck } };
}

for (const [whose, ours, peers, reason] of [
  ["the peer's", OURS, theirs(brief), /^the certificate .*peer.* expired on/],
  ['our own', theirs(brief), OURS, /^in our own chain, .*peer.* expired on/],
]) {
  t.test(`no rekey makes a session outlast ${whose} certificate`, async (t) => {
    for (const name of 'gp') {
      const pair =
        name === 'g' ? startPair(ours, heedless(peers)) : startPair(heedless(peers), ours);
      const { world, g, p } = pair;
      nearExpiry(world, brief);
      const outcomes = rekey(g);
      world.run(msLeft(world, brief) - 100);
      t.same([outcomes, carriesTraffic(world, g, p)], [['done'], true]);
      world.run(300);
      t.same([g.installed.size, p.installed.size], [0, 0]);
      t.match(problemOf(pair[name]), { code: 'certificate_expired', reason });
    }
  });
}

t.test('a step of the calendar past the expiry is noticed within 10 s', async (t) => {
  const { world, g } = startPair({ ...OURS, ...QUIET }, { ...heedless(theirs(brief)), ...QUIET });
  world.stepCalendar(2 * DAY_MS);
  world.run(10_000);
  t.same([g.installed.size, problemOf(g).code], [0, 'certificate_expired']);
});

t.test('a reload that renews our certificate or the CA keeps the session', async (t) => {
  const briefCa = pki.authority('root', { key: ca.key.toString(), days: [-1, 1] });
  const credentials = loadCertificateCredentials(filesOf(good, { ca: [briefCa] }));
  for (const [old, settings] of [
    [brief, theirs(brief)],
    [briefCa, { ...theirs(good), credentials }],
  ]) {
    for (const isRenewed of [true, false]) {
      const { world, g } = startPair(settings, heedless(OURS));
      if (isRenewed) g.connection.setCredentials(credentialsOf(good));
      nearExpiry(world, old);
      world.run(60_200);
      t.same([g.installs, g.installed.size], [1, Number(isRenewed)]);
    }
  }
});

t.test('a reload keeps a peer that took our certificate though it had expired', async (t) => {
  const expired = issue('peer', { days: [-0.9, -0.5] });
  // The peer's calendar is behind.
  const verify = (claim, epochMs, services) =>
    OURS.credentials.verify(claim, epochMs - 0.7 * DAY_MS, services);
  const lenient = heedless({ ...OURS, credentials: { ...OURS.credentials, verify } });
  const pair = startPair(theirs(expired), lenient);
  assertAgreement(pair);
  pair.g.connection.setCredentials(credentialsOf(expired, []));
  pair.world.run(3000);
  t.same([stateOf(pair.g), pair.g.installs], ['up', 1]);
});

t.test('a CRL that arrives while signatures are checked counts too', async (t) => {
  for (const [name, other] of ['gp', 'pg']) {
    const world = new World();
    const site = startEnd(world, name, { ...OURS, credentials: credentialsOf(own, []) });
    startEnd(world, other, theirs(revoked));
    const { perform } = world;
    world.perform = (operation, computer) => {
      if (operation.kind === 'verify' && computer === site)
        world.after(0, () => site.connection.setCredentials(OURS.credentials));
      return perform(operation);
    };
    world.run(300);
    t.same([problemOf(site).code, site.installs], ['certificate_revoked', 0]);
  }
});

t.test('pitfall 8: a 4 KB chain and ML-KEM come up in datagrams that fit 1280 bytes', async (t) => {
  const names = range(120).map((index) => `DNS:another-name-${index}.example.com`);
  const large = issue(
    'peer',
    { names: ['DNS:peer.example.com', ...names] },
    ca.authority('middle'),
  );
  t.ok(Buffer.concat(large.chain.map(({ der }) => der)).length > 4096);
  const world = new World().withRealKeyExchange();
  world.mtu = 1280;
  world.fate = ({ bytes }) => (bytes.length + 28 > 1280 ? [] : [20 * world.random()]);
  const pair = startPair({ ...HYBRID, ...theirs(large) }, { ...HYBRID, ...OURS }, world);
  t.same([pair.g.warnings, pair.p.warnings], [[], []]);
  assertAgreement(pair);
});

t.test('pitfall 8: IKE_AUTH comes in 40 fragments, backwards, and each twice', async (t) => {
  const { world, g, script } = startScript();
  script.init();
  const pieces = script.sealInPieces({ exchange: AUTH, id: 1 }, script.authPayloads(), 40);
  for (const piece of pieces
    .toReversed()
    .flatMap((each) => [each, each])
    .slice(0, -1))
    script.send(piece);
  t.ok(bodyOf(script.read(), Type.auth));
  t.equal(stateOf(g), 'up');
  for (const piece of pieces) script.send(piece);
  world.run(20);
  t.equal(script.inbox.length, 1, 'only the first fragment draws the answer again');
});

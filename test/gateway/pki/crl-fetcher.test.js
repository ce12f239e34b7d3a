import { EventEmitter, once } from 'node:events';
import { createServer } from 'node:http';
import t from 'tap';
import { CRL_LIMITS, HttpCrlFetcher } from '#gateway/pki/crl-fetcher.js';
import { judgeChain, load, PKI } from '../../ipsec/pki/support.js';
import { Pki } from '../../support/certificates.js';

const answers = new Map();
const asked = [];
const server = createServer((request, response) => {
  asked.push(request.url);
  const answer = answers.get(request.url) ?? ((each) => each.writeHead(404).end());
  return typeof answer === 'function' ? answer(response) : response.end(answer.pem);
});
await once(server.listen(0, '127.0.0.1'), 'listening');
t.teardown(() => server.close().closeAllConnections());

const pki = new Pki(t.testdir());
const [root, namesake] = [pki.authority('root'), pki.authority('root')];
const published = (...paths) => ({
  extensions: {
    crlDistributionPoints: paths
      .map((path) => `URI:http://127.0.0.1:${server.address().port}${path}`)
      .join(),
  },
});
const peer = root.issue('peer', published('/gone', '/root.crl'));
const [empty, revoking] = [root.crl([], { days: [-2, 30] }), root.crl([peer])];

function start(t, policy = { fetch: true, strict: true }, limits = {}) {
  const news = new EventEmitter();
  const log = { info() {}, warn: (message) => news.emit('warning', message) };
  const fetcher = new HttpCrlFetcher(log, () => news.emit('crl'), { ...CRL_LIMITS, ...limits });
  t.teardown(() => fetcher.stop());
  const [services, credentials] = [{ ...PKI, fetcher }, load(root, [root], [], policy)];
  async function judge(holder) {
    const verdict = judgeChain(credentials, [holder], services);
    return verdict.retryAfter ? new Promise(verdict.retryAfter).then(() => judge(holder)) : verdict;
  }
  const recheck = ({ certificates }) => credentials.recheck(certificates, Date.now(), 0, services);
  asked.length = 0;
  return { news, fetcher, judge, recheck };
}

t.test('a CRL is fetched once, refreshed, and never rolled back', async (t) => {
  const { news, judge, recheck } = start(t, undefined, { soonestMs: 20, latestMs: 20 });
  answers.set('/root.crl', empty);
  const [first, second] = await Promise.all([judge(peer), judge(peer)]);
  t.same([first.code, second.code, asked], ['ok', 'ok', ['/gone', '/root.crl']]);
  t.notOk(recheck(first).code);
  answers.set('/root.crl', revoking);
  await once(news, 'crl');
  t.equal(recheck(first).code, 'certificate_revoked');
  answers.set('/root.crl', empty);
  t.match(await once(news, 'warning'), [/older than the one fetched before/]);
  t.equal((await judge(peer)).code, 'certificate_revoked');
});

t.test('nothing is fetched unasked, or for a certificate that is not trusted', async (t) => {
  t.equal((await start(t, {}).judge(peer)).code, 'ok');
  const forged = namesake.issue('peer', {
    extensions: { ...published('/x').extensions, authorityKeyIdentifier: 'none' },
  });
  t.equal((await start(t).judge(forged)).code, 'certificate_untrusted');
  t.same(asked, []);
});

for (const [answer, code, reason, limits] of [
  [namesake.crl(), 'crl_missing', /not signed by the key/],
  [root.crl([], { days: [-9, -1] }), 'crl_stale', /it has expired/],
  [(response) => response.end('<html>'), 'crl_missing', /neither DER nor PEM/],
  [(response) => response.writeHead(302, { location: '/x' }).end(), 'crl_missing', /status 302/],
  [(response) => response.write('0'), 'crl_missing', /takes over 0.1 s/, { timeoutMs: 100 }],
  [empty, 'crl_missing', /over 100 bytes/, { bytes: 100 }],
]) {
  t.test(`only crl_strict refuses after ${reason}`, async (t) => {
    answers.set('/root.crl', answer);
    t.match(await start(t, undefined, limits).judge(peer), { code, reason });
    t.equal((await start(t, { fetch: true }, limits).judge(peer)).code, 'ok');
  });
}

t.test('a CRL that no session needs is forgotten', async (t) => {
  const { fetcher, judge, recheck } = start(t);
  answers.set('/root.crl', empty);
  const verdict = await judge(peer);
  const countAfterDay = () => (fetcher.dropUnused(), fetcher.crls.length);
  t.same(
    [countAfterDay(), recheck(verdict).code, countAfterDay(), countAfterDay()],
    [1, undefined, 1, 0],
  );
});

t.test('another list of the same CA does not undo a revocation', async (t) => {
  const scoped = (issuingDistributionPoint, revoked, from) =>
    root.crl(revoked, { days: [from, 30], extensions: { issuingDistributionPoint } });
  const ours = published('/root.crl').extensions.crlDistributionPoints;
  const own = scoped(`critical,fullname:${ours},onlyuser:TRUE`, [peer], -2);
  for (const scope of ['fullname:URI:http://ca.invalid/2.crl', 'onlyCA:TRUE']) {
    const { news, fetcher, judge } = start(t, { fetch: true }, { soonestMs: 20, latestMs: 20 });
    answers.set('/root.crl', own);
    t.equal((await judge(peer)).code, 'certificate_revoked');
    answers.set('/root.crl', scoped(`critical,${scope}`, [], -1));
    const [warning] = await Promise.race([once(news, 'warning'), once(news, 'crl')]);
    t.match(warning, /is for other certificates/);
    t.equal((await judge(peer)).code, 'certificate_revoked');
    fetcher.stop();
  }
});

t.test('the limit on all CRLs holds for downloads that overlap', async (t) => {
  const { fetcher, judge, recheck } = start(t, undefined, { bytesInAll: empty.pem.length + 10 });
  const other = root.issue('other', published('/late.crl'));
  const late = new Promise((resolve) => answers.set('/late.crl', resolve));
  const verdict = judge(other);
  const response = await late;
  answers.set('/root.crl', empty);
  recheck(await judge(peer));
  response.end(empty.pem);
  t.match(await verdict, { reason: /all CRLs come to over/ });
  t.equal(fetcher.crls.length, 1);
});

for (const limits of [{ sources: 1 }, { bytesInAll: revoking.pem.length + 10 }]) {
  t.test(`copied certificates let nobody past ${Object.keys(limits)} unchecked`, async (t) => {
    const { judge, recheck } = start(t, { fetch: true }, limits);
    const other = root.issue('other', published('/other.crl'));
    answers.set('/root.crl', revoking).set('/other.crl', revoking);
    await judge(other);
    t.equal((await judge(peer)).code, 'certificate_revoked', 'what a copy brought gives way');
    t.notOk(recheck(await judge(other)).code);
    t.match(await judge(peer), { code: 'crl_missing', reason: /no room/ }, "a peer's does not");
  });
}

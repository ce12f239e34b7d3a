import t from 'tap';
import { loadForProgram, loadVariables } from '#config/load.js';
import { docExamples } from '../support/doc-examples.js';
import { ikeGateway, PSK, workspace } from './files.js';

const { load, onlyMistake, warnings } = workspace(t);
const file = (keys, tunnel) => `stack: userspace\n${keys}\n${ikeGateway(tunnel)}`;

t.test("the guide's example", async (t) => {
  const [{ code }] = docExamples('docs/guides/userspace.md', { language: 'yaml' });
  const { config, warnings } = load(code, { PARTNER_PSK: PSK });
  t.hasStrict(config.userspace, { port: 0, forward: [{ protocol: 'tcp', to: { port: 5432 } }] });
  t.same(warnings, []);
});

t.test('mistakes', async (t) => {
  for (const [text, message] of [
    [file('proxy: { socks: 0.0.0.0:1080 }'), /proxy.socks: other hosts could use/],
    [file('proxy: { http: "[::]:8080", user: a }'), /password is missing/],
    [file('proxy: { http: 127.0.0.1:80, user: "a:b", password: c }'), /no colon/],
    [file('forward: 127.0.0.1:80'), /not two addresses/],
    [file('forward: [{ listen: 127.0.0.1:80, to: a.test }]'), /not a host and a port/],
    [file('expose: 0.0.0.0:80=a.test:80, 0.0.0.0:80=b.test:80'), /listed twice/],
    [file('', { encap: 'raw' }), /encap: ESP without UDP needs the kernel's stack/],
    [file('', { ah: 'sha256' }), /ah: AH needs/],
    [`forward: []\n${ikeGateway()}`, /only for stack: userspace/],
  ]) {
    t.match(onlyMistake(text), message);
  }
  t.match(warnings(file('forward: 127.0.0.1:80=192.0.2.9:80')), [/outside the remote subnets/]);
});

t.test('a peer that has to call finds us on port 4500', async (t) => {
  t.equal(load(file('', { start: 'wait' })).config.userspace.port, 4500);
  t.equal(load(file('udp_port: 14500', { start: 'wait' })).config.userspace.port, 14500);
});

t.test('variables', async (t) => {
  const env = { ESPGATE_STACK: 'userspace', ESPGATE_REMOTE: '192.0.2.2', ESPGATE_PSK: PSK };
  const { config } = loadVariables({ ...env, ESPGATE_FORWARD: ' [::1]:53 = DNS.test:53/UDP, ' });
  t.strictSame(config.userspace.forward, [
    { protocol: 'udp', listen: { host: '::1', port: 53 }, to: { host: 'dns.test', port: 53 } },
  ]);
  const proxy = { ESPGATE_PROXY_SOCKS: '0.0.0.0:1080', ESPGATE_PROXY_USER: 'a' };
  t.throws(() => loadVariables({ ...env, ...proxy }), /^ESPGATE_PROXY_PASSWORD: this is not set/);
});

t.test('an object', async (t) => {
  const psk = Buffer.alloc(32, 0xff);
  const { config } = loadForProgram(
    { remote: '192.0.2.2', psk, dns: ['10.2.0.53'], ike: undefined },
    {},
  );
  t.same(config.tunnels[0].keying.credentials.secret, psk);
  t.same(config.userspace.dns, ['10.2.0.53']);
  const loop = { remote: '192.0.2.2', psk };
  loop.rekey = loop;
  t.throws(() => loadForProgram(loop, {}), /contains itself/);
  t.throws(() => loadForProgram({ remot: '192.0.2.2', psk }, {}), /did you mean remote/);
});

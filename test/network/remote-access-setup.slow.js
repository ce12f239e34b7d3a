// From nothing to a connected device: G is set up by the commands alone, and P dials in with what they write.
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { espgate } from './support/gateway.js';
import { createLine, reaches, until } from './support/index.js';
import { PLUGINS, startStrongSwan } from './support/strongswan.js';

t.setTimeout(0);
const ODD_NAME = `O=Zoë "z" #{x}`;

/** Runs commands in a new folder on G. */
function operatorAt({ lab, g }, env) {
  const cwd = lab.file('server');
  mkdirSync(cwd);
  const run = (...args) => g.run(espgate(...args), { cwd, env });
  async function start(...args) {
    const server = g.spawn(espgate('run', ...args), { cwd, env });
    await server.waitFor(/ running /);
    return server;
  }
  const sessions = async () => JSON.parse(await run('sessions', '--json')).sessions;
  return { cwd, run, start, sessions };
}

async function dialWithSwanctl({ p }) {
  const client = await startStrongSwan(p, {}, { plugins: `${PLUGINS} eap-identity eap-mschapv2` });
  return async (folder) => {
    cpSync(folder, client.folder, { recursive: true });
    await client.swanctl('--load-all', '--clear', '--noprompt');
    await client.initiate({ child: 'vpn' });
    return client;
  };
}

t.test(
  'strongSwan and espgate connect with their profiles, until their user is removed',
  async (t) => {
    const line = await createLine(t);
    const { a, g, p } = line;
    const { cwd, run, start, sessions } = operatorAt(line);
    await run('init', '--server', g.address[4], '--local-subnets', '10.1.0.0/24');
    await start('-c', 'espgate.yaml');

    async function visit(name, flags, dial) {
      const { profiles, reloaded } = JSON.parse(await run('user', 'add', name, ...flags, '--json'));
      const client = await dial(join(cwd, profiles[0].files[0], '..'));
      t.ok(reloaded && (await reaches(p, a.address[4])), `${name} ${flags.join(' ')}`);
      t.same(
        (await sessions()).map(({ user }) => user),
        [name],
      );
      await run('user', 'remove', name);
      await until('the end of the session', async () => (await sessions()).length === 0);
      return client;
    }

    const dial = await dialWithSwanctl(line);
    await visit('alice', ['--format', 'swanctl'], dial);
    await visit(ODD_NAME, ['--format', 'swanctl'], dial);
    const swan = await visit(ODD_NAME, ['--format', 'swanctl', '--certificate'], dial);
    await t.rejects(swan.initiate({ child: 'vpn' }), /AUTHENTICATION_FAILED/, 'it is revoked');
    await run('cert', 'revoke', g.address[4]);
    cpSync(join(cwd, 'pki/crl.pem'), join(swan.folder, 'x509crl/crl.pem'));
    await swan.swanctl('--load-creds');
    t.match(await swan.swanctl('--list-certs', '--type', 'x509_crl'), /2 revoked certificates/);
    await swan.stop();
    await run('cert', 'issue', g.address[4]);

    for (const flags of [[], ['--certificate']]) {
      await visit(ODD_NAME, ['--format', 'espgate', ...flags], async (folder) => {
        const client = p.spawn(espgate('run', '-c', join(folder, 'espgate.yaml')));
        await client.waitFor(/ running /);
        await p.run(espgate('wait', 'vpn'));
      });
      await p.run(espgate('down'));
    }
  },
);

t.test('variables alone make a server, whose state outlasts a restart', async (t) => {
  const line = await createLine(t);
  const { lab, a, g, p } = line;
  const state = lab.file('state');
  const { run, start } = operatorAt(line, {
    ESPGATE_SERVER: g.address[4],
    ESPGATE_USERS: 'alice, bob',
    ESPGATE_STATE: state,
  });
  const first = await start();
  t.notMatch(first.stderr, readFileSync(join(state, 'profiles/alice.password'), 'utf8').trim());
  await run('user', 'remove', 'bob');
  await first.stop();
  await start();
  t.same(
    JSON.parse(await run('user', 'list', '--json')).users.map(({ name }) => name),
    ['alice'],
  );
  const swan = await (await dialWithSwanctl(line))(join(state, 'profiles/alice-swanctl'));
  t.ok(await reaches(p, a.address[4]));

  const [before] = await swan.sas();
  await run('user', 'add', 'carol', '--certificate');
  await run('user', 'remove', 'carol');
  t.ok(await reaches(p, a.address[4]));
  t.match(
    await swan.sas(),
    { length: 1, 0: { uniqueid: before.uniqueid } },
    'others stay connected',
  );

  // What the profiles for Windows and for Apple make those offer.
  const file = join(state, 'profiles/alice-swanctl/swanctl.conf');
  const text = readFileSync(file, 'utf8').replace(/esp_proposals.*/, 'esp_proposals = aes256gcm16');
  for (const ike of ['aes256-sha256-ecp256', 'aes256gcm16-prfsha256-ecp256']) {
    await swan.terminate({ ike: 'vpn' });
    writeFileSync(
      join(swan.folder, 'swanctl.conf'),
      text.replace('version = 2', `proposals = ${ike}`),
    );
    await swan.swanctl('--load-conns');
    await swan.initiate({ child: 'vpn' });
    t.match(await swan.sas(), [{ 'dh-group': 'ECP_256', 'encr-keysize': '256' }], ike);
  }
});

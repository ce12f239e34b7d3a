// Text from a peer or a file stays text, wherever it is shown or passed on.
import { chmodSync, existsSync } from 'node:fs';
import t from 'tap';
import { readConfigFile } from '#gateway/cli/config-file.js';
import { get, METRICS } from '../gateway/support.js';
import { ikeTunnel } from '../network/support/ike.js';
import { createLine, espgate, startGateway, writeConfig } from '../network/support/index.js';

/** A new line, terminal commands in 7 and 8 bits, a reversal, and ways out of labels and shells. */
const HOSTILE = 'x\nforged 1\r\x1b[2J\x9b2J\u202e\u2028"} \\"; flush ruleset; $(touch ran) %s';
const CONTROL = /(?!\n)[\p{Cc}\p{Zl}\p{Bidi_Control}]/u;
const SAMPLE = /^(#.*|\w+(\{(\w+="([^"\\]|\\.)*",?)*\})? \S+|)$/;

function staysText(t, text, place) {
  t.notMatch(text, CONTROL, `${place}: no control character`);
  t.notMatch(text, /^forged/m, `${place}: no forged line`);
}

const line = await createLine(t);
const { lab, g, p } = line;
const fqdn = `fqdn:${HOSTILE}`;

t.jobs = 2;

t.test("a peer's identity, refused or accepted", async (t) => {
  const config = (format, remoteId) => ({
    log: { level: 'debug', format },
    metrics: METRICS,
    tunnels: { lab: ikeTunnel(line, 'g', { start: 'wait', remote_id: remoteId }) },
  });
  const gateway = await startGateway(g, config('text', 'p.example.org'));
  const peer = await startGateway(p, {
    tunnels: { lab: ikeTunnel(line, 'p', { local_id: fqdn }) },
  });
  const look = async (stage) => {
    const outputs = await Promise.all(
      [[], ['--json']].map((flags) => gateway.command('status', ...flags)),
    );
    for (const { stdout } of outputs) {
      t.match(stdout, /forged/, `${stage}: status shows it`);
      staysText(t, stdout, `${stage}, status`);
    }
    const { body } = await get(g, '/metrics');
    staysText(t, body, `${stage}, metrics`);
    t.same(
      body.split('\n').filter((sample) => !SAMPLE.test(sample)),
      [],
    );
  };

  await gateway.until(({ reason }) => /forged/.test(reason));
  await look('refused');
  gateway.rewrite(config('json', 'any'));
  await gateway.ask('reload');
  await peer.ask('restart', 'lab');
  await gateway.until('up');
  await look('accepted');
  t.notMatch(await g.run('nft list ruleset; ip link; ip rule'), /forged/);

  const { stderr } = await gateway.command('rekey', HOSTILE);
  staysText(t, stderr, 'the error about an unknown name');
  const { stderr: log } = await gateway.stop();
  t.match(log, /^\d.*forged[^]*^\{.*forged/m, 'both formats of the log show it');
  staysText(t, log, 'log');
});

t.test('names in a file never reach ip or nft', async (t) => {
  const tunnel = ikeTunnel(line, 'g');
  const names = [HOSTILE, 'a;b', 'a"b', 'a b', '-force', 'a\nb'];
  const places = {
    tunnel: (name) => ({ tunnels: { [name]: tunnel } }),
    child: (name) => ({ tunnels: { lab: { ...tunnel, children: { [name]: {} } } } }),
    via: (via) => ({ tunnels: { lab: { ...tunnel, via } } }),
    remote: (remote) => ({ tunnels: { lab: { ...tunnel, remote } } }),
    subnet: (name) => ({
      tunnels: { lab: { ...tunnel, remote_subnets: [`10.2.0.0/24 ${name}`] } },
    }),
    interface: (name) => ({ interface: { name }, tunnels: { lab: tunnel } }),
    'interface of a tunnel': (name) => ({
      tunnels: { lab: { remote: tunnel.remote, psk: tunnel.psk, interface: { name } } },
    }),
  };
  for (const [place, configWith] of Object.entries(places)) {
    const errors = names.map((name) =>
      errorOf(() => readConfigFile(writeConfig(lab, configWith(name)))),
    );
    t.same(
      names.filter((_, index) => errors[index] === undefined),
      [],
      `${place}: each is refused`,
    );
    staysText(t, errors.join('\n'), place);
  }
});

t.test('the names of files', async (t) => {
  const secret = lab.file(`${HOSTILE}.psk`, ikeTunnel(line, 'g').psk);
  chmodSync(secret, 0o644);
  const text = JSON.stringify({
    tunnels: { lab: ikeTunnel(line, 'g', { psk: { file: secret } }) },
  });
  const [good, bad, missing] = [text, 'tunnels: [', undefined].map((content) =>
    lab.file(HOSTILE, content),
  );
  const commands = [
    ...[good, bad, missing].map((file) => ['check', '-c', file]),
    ...[bad, missing].map((file) => ['import', file]),
    ['replay', missing, '--sa', bad],
    ['status', '--socket', `/${HOSTILE}`],
  ];
  for (const command of commands) {
    const { stdout, stderr } = await g.attempt(espgate(...command), { cwd: lab.dir });
    t.match(stdout + stderr, /forged/, `${command[0]} names the file`);
    staysText(t, stdout + stderr, command[0]);
  }
  t.notOk(existsSync(`${lab.dir}/ran`), 'no shell saw a name');
});

function errorOf(action) {
  try {
    action();
  } catch (error) {
    return error.message;
  }
}

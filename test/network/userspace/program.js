// program.js SCENARIO [ARGUMENT]: a user's program, which prints what it saw and has to end by itself.
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';
import { openTunnel } from 'espgate/tunnel';

const SETTINGS = {
  ...{ remote: '198.51.100.1', psk: Buffer.from(process.env.PSK) },
  ...{ local_subnets: '10.1.0.5', remote_subnets: ['10.2.0.0/24'] },
};

async function get(module, url, options) {
  const [response] = await once(module.get(url, options), 'response');
  return text(response);
}

const codeOf = async (socket) => (await once(socket, 'error'))[0].code;

const SCENARIOS = {
  async https(ca) {
    const { connect, close } = await openTunnel(SETTINGS);
    const createConnection = (options) => tls.connect({ ...options, socket: connect(options) });
    const options = { createConnection, ca, servername: 'web.test' };
    return get(https, 'https://10.2.0.2:8443/', options).finally(close);
  },

  async listen() {
    const tunnel = await openTunnel(SETTINGS);
    const server = http.createServer(({ socket }, response) => {
      response.end(`${socket.remoteAddress} ${'x'.repeat(3e6)}`);
    });
    tunnel.listen(80, (socket) => server.emit('connection', socket));
    console.error('listening');
    await text(process.stdin);
    return tunnel.close();
  },

  /** Also with connections open, being made, and half closed. */
  async leftovers() {
    const state = () => ({
      descriptors: readdirSync('/proc/self/fd').length,
      threads: readdirSync('/proc/self/task').length,
      handles: process.getActiveResourcesInfo().filter((name) => name !== 'PipeWrap'),
      listeners: process.eventNames().map((name) => process.listenerCount(name)),
    });
    const round = async () => {
      const tunnel = await openTunnel({ ...SETTINGS, forward: '127.0.0.1:7010=10.2.0.2:7000' });
      const [open, left] = [tunnel.connect(7000, '10.2.0.2'), tunnel.connect(7001, '10.2.0.2')];
      await Promise.all([once(open, 'connect'), once(left, 'connect')]);
      left.destroy();
      const codes = Promise.all([
        once(open, 'close').then(() => 'closed'),
        codeOf(tunnel.connect(7000, '10.2.0.99')),
      ]);
      await tunnel.close();
      return [...(await codes), await codeOf(tunnel.connect(7000, '10.2.0.2'))];
    };
    // Node keeps a few descriptors and threads of its own from their first use.
    await round();
    const before = await settled(state);
    const codes = await round();
    return { codes, before, after: await settled(state) };
  },

  async failures() {
    const refusal = await openTunnel({ ...SETTINGS, psk: 'not the right one at all' }).catch(
      String,
    );
    const silence = await openTunnel(
      { ...SETTINGS, remote: '192.0.2.99' },
      { timeoutMs: 50 },
    ).catch(String);
    const policies = [{ action: 'discard', remote: '10.2.0.2[tcp/22]' }];
    const { connect, close } = await openTunnel({ ...SETTINGS, policies, start: 'on-demand' });
    const targets = [
      [9, '10.2.0.2'],
      [22, '10.2.0.2'],
      [80, '10.3.0.2'],
      [80, 'localhost'],
      [0, '10.2.0.2'],
      [80, 'a b'],
    ];
    const codes = await Promise.all(targets.map((target) => codeOf(connect(...target))));
    await close();
    return { refusal, silence, codes };
  },
};

/** The state once it has stopped changing, since a thread takes a moment to end. */
async function settled(state) {
  let [last, same] = ['', 0];
  while (same < 20) {
    await new Promise((resolve) => setTimeout(resolve, 25));
    const now = JSON.stringify(state());
    [last, same] = [now, now === last ? same + 1 : 0];
  }
  return JSON.parse(last);
}

console.log(JSON.stringify((await SCENARIOS[process.argv[2]](process.argv[3])) ?? null));

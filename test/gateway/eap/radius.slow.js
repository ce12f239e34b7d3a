import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import t from 'tap';
import { RadiusSockets } from '#gateway/eap/radius.js';

t.jobs = 3;

/** `answersTo` gets the count of requests so far. Only `good` is taken for an answer. */
async function serve(t, answersTo) {
  const socket = createSocket('udp4').bind(0, '127.0.0.1');
  await once(socket, 'listening');
  t.teardown(() => socket.close());
  const [heard, sockets] = [[], new RadiusSockets()];
  socket.on('message', (bytes, from) => {
    for (const text of answersTo(heard.push(`${from.port} ${bytes}`)))
      socket.send(text, from.port, from.address);
  });
  const take = (datagram) => (`${datagram}` === 'good' ? undefined : 'is wrong');
  const request = {
    host: '127.0.0.1',
    port: socket.address().port,
    bytes: Buffer.from('ask'),
    take,
  };
  const ask = (keys) =>
    new Promise((resolve) => sockets.ask({ timeoutMs: 20_000, ...request, ...keys }, resolve));
  return { ask, heard, sockets };
}

t.test('a request is repeated from the same port, past a wrong answer', async (t) => {
  const { ask, heard } = await serve(t, (count) => [count === 1 ? 'bad' : 'good']);
  t.equal(await ask(), undefined);
  t.equal(heard[1], heard[0]);
});

t.test('silence is named', async (t) => {
  const { ask } = await serve(t, () => []);
  t.match(await ask({ timeoutMs: 50 }), /does not answer/);
});

t.test('many accounting records take turns, and a stop gives up on the rest', async (t) => {
  const { ask, heard, sockets } = await serve(t, (count) => (count <= 300 ? ['good'] : []));
  const send = (count) => Array.from({ length: count }, () => ask({ isAccounting: true }));
  t.same(await Promise.all(send(300)), Array(300).fill(undefined));
  send(300);
  await sockets.close();
  t.equal(new Set(heard.slice(300)).size, 64);
});

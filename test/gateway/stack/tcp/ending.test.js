// What a connection that has ended leaves behind: its unread data, and no memory.
import t from 'tap';
import { TunnelSocket } from '#gateway/stack/socket.js';
import { BufferBudget } from '#gateway/stack/tcp/buffer.js';
import { SHARED_BUFFER_BYTES } from '#gateway/stack/tcp/limits.js';
import { Receiver } from '#gateway/stack/tcp/receiver.js';
import { Talker } from './support/endpoint.js';
import { ACK, FIN, PORT, Script, SYN } from './support/world.js';

t.test('what is unread in TIME-WAIT is still there when that is cut short', async (t) => {
  for (const cut of [
    (script) => script.tcp.abortAll('ECONNABORTED'),
    (script) => script.send({ seq: 100, flags: SYN }),
  ]) {
    const script = new Script();
    const { talker } = script.accept(Object.assign(new Talker(), { isPaused: true }));
    script.send({ ack: 1, flags: ACK | FIN, data: 'the answer' });
    t.equal(talker.connection.state, 'time-wait');
    cut(script);
    script.wait();
    talker.resume();
    t.equal(talker.readBytes, 10);
  }
});

t.test('data beyond the FIN keeps no memory', async (t) => {
  const budget = new BufferBudget();
  const receiver = new Receiver(budget);
  receiver.offerWindow(65_535);
  receiver.accept(60_000, Buffer.alloc(1), 0, 1, false);
  receiver.accept(0, Buffer.alloc(0), 0, 0, true);
  receiver.shrink();
  t.equal(budget.freeBytes, SHARED_BUFFER_BYTES);
  t.notOk(receiver.hasSackBlocks);
});

t.test('a stream that is destroyed with much unread gives its memory back', async (t) => {
  const script = new Script();
  const socket = new TunnelSocket(undefined, true);
  let connection;
  script.tcp.listen(undefined, PORT, (accepted) => socket.adopt((connection = accepted)));
  script.send({ seq: -1, flags: SYN, shift: 0 });
  script.send({});
  const data = Buffer.alloc(1000);
  let seq = 0;
  // Reading makes the window grow.
  for (; seq < 500_000; seq += data.length) {
    script.send({ seq, data });
    connection.read();
  }
  for (; seq < 800_000; seq += data.length) script.send({ seq, data });
  script.send({ seq, flags: ACK | FIN });
  connection.end();
  script.wait();
  script.send({ seq: seq + 1, ack: 1 });
  t.equal(connection.state, 'closed');
  socket.destroy();
  t.equal(connection.shared.budget.freeBytes, SHARED_BUFFER_BYTES);
});

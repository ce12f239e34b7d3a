import t from 'tap';
import { until } from '../../support/until.js';
import { ikeTunnel, PSK } from '../support/ike.js';
import { createLine, startGateway } from '../support/index.js';

/** Answers for p.example.org alone, and is silent about every other name. */
const nameServer = (address) => `
  const socket = require('node:dgram').createSocket('udp4');
  socket.bind(53, '127.0.0.1', () => console.log('ready')).on('message', (query, from) => {
    if (!query.includes('\\x01p\\x07example\\x03org\\0')) return;
    const record = [192, 12, 0, 1, 0, 1, 0, 0, 0, 9, 0, 4, ${address.split('.')}];
    const isA = query.readUint16BE(query.length - 4) === 1;
    query.set([0x81, 0x80, 0, 1, 0, Number(isA)], 2);
    socket.send([query, Buffer.from(isA ? record : [])], from.port, from.address);
  });`;

t.test('names that get no answer delay neither other tunnels nor the exit', async (t) => {
  const line = await createLine(t);
  const files = {
    'resolv.conf': 'nameserver 127.0.0.1\nsearch example.org\noptions timeout:30 attempts:5\n',
    'nsswitch.conf': 'hosts: files dns\n',
    hosts: `${line.p.address[4]} in-hosts.example.org\n`,
  };
  for (const [name, text] of Object.entries(files))
    await line.g.run(['mount', '--bind', line.g.lab.file(name, text), `/etc/${name}`]);
  await line.g.spawn([process.execPath, '-e', nameServer(line.p.address[4])]).waitFor(/ready/);

  const sides = (n) => [[`10.100.${n}.0/24`], [`10.200.${n}.0/24`]];
  const [ours, theirs] = [{}, {}];
  for (let n = 0; n < 40; n++) {
    const [local_subnets, remote_subnets] = sides(n);
    ours[`dead${n}`] = { remote: `dead${n}.example.org`, local_subnets, remote_subnets, psk: PSK };
  }
  const healthy = { address: line.p.address[4], hosts: 'in-hosts.example.org', search: 'p' };
  for (const [n, [name, remote]] of Object.entries(healthy).entries()) {
    const [near, far] = sides(100 + n);
    const ids = [`g.${name}.example.org`, `p.${name}.example.org`];
    ours[name] = ikeTunnel(line, 'g', {
      ...{ remote, local_subnets: near, remote_subnets: far },
      ...{ local_id: ids[0], remote_id: ids[1] },
    });
    theirs[name] = ikeTunnel(line, 'p', {
      ...{ start: 'wait', local_subnets: far, remote_subnets: near },
      ...{ local_id: ids[1], remote_id: ids[0] },
    });
  }
  await startGateway(line.p, { tunnels: theirs });
  const g = await startGateway(line.g, { tunnels: ours });
  for (const name of Object.keys(healthy)) await g.until('up', name);
  t.match(await g.tunnel('dead0'), { reason_code: 'resolving' }, 'the first still waits');

  const asking = async () => (await line.g.run(['ss', '-Hun', 'dport', '53'])).trim();
  t.ok(await asking());
  t.match(await g.stop(), { code: 0 });
  await until('the end of the lookups', async () => !(await asking()));
});

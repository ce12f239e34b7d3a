import t from 'tap';
import {
  ACQUIRE_TIMEOUT_MS,
  MAX_QUEUED,
  MAX_QUEUED_PER_POLICY,
} from '#ipsec/datapath/acquire-queue.js';
import { formatSelector } from '#ipsec/spd/selector.js';
import {
  fragments,
  hex,
  ICMP,
  ICMPV6,
  ip,
  range,
  UDP,
  udp,
  withChecksum,
} from '../support/packets.js';
import { delivered, dropped, NAT_T, net, Rig, saOf } from '../support/rig.js';
import { seal } from '../support/twin.js';

const toRemote = (to, fields) => udp({ from: '10.1.0.5', to, ...fields });

function unreachable(from, to, quoted) {
  const payload = Buffer.concat([hex('0301 0000 00000000'), quoted.subarray(0, 28)]);
  return withChecksum(ip({ from, to, protocol: ICMP, payload }));
}

t.test('outbound, the first matching policy decides, and nothing leaves in clear', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  rig.addPolicy({ order: 1, action: 'discard', remote: [net('10.2.0.0/16', UDP, 53)] });
  rig.addPolicy({ order: 2, action: 'bypass', remote: [net('10.2.9.0/24')] });
  rig.addPolicy({ order: 99, action: 'discard' });
  t.strictSame(rig.send(toRemote('10.2.9.1', { ports: [1, 53] })), dropped({ policy_discard: 1 }));
  t.strictSame(rig.send(toRemote('10.2.9.1'), toRemote('10.3.0.1')), dropped({ no_policy: 2 }));
  const allowed = toRemote('10.2.0.1', { ports: [53, 54] });
  t.strictSame(link.open(rig.send(allowed).wire[0]), allowed);
  t.strictSame(
    rig.send(allowed.subarray(0, 50), Buffer.alloc(50)),
    dropped({ malformed: 1, truncated: 1 }),
  );
});

t.test('inbound, a packet must fit its SA and belong to its tunnel', async (t) => {
  const rig = new Rig(t);
  const wide = rig.connect({ local: [net('10.1.0.0/24')] });
  const narrow = rig.connect({
    policy: rig.addPolicy({ tunnel: 'b', order: 1, remote: [net('10.2.7.0/24')] }),
  });
  rig.addPolicy({ order: 2, action: 'discard', local: [net('10.1.0.0/16', UDP, 23)] });
  rig.addPolicy({ order: 3, action: 'bypass', remote: [net('10.2.8.0/24')] });
  for (const [fields, reason] of [
    [{ from: '10.3.0.1' }, 'selector_mismatch'],
    [{ to: '10.1.1.1' }, 'selector_mismatch'],
    [{ from: '10.1.0.5', to: '10.2.0.5' }, 'selector_mismatch'],
    [{ family: 6 }, 'selector_mismatch'],
    [{ from: '10.2.7.1' }, 'policy_mismatch'],
    [{ from: '10.2.8.1' }, 'policy_mismatch'],
    [{ ports: [1, 23] }, 'policy_discard'],
  ]) {
    const result = rig.receive(wide.seal(wide.incoming(fields)));
    t.strictSame(result, dropped({ [reason]: 1 }), JSON.stringify(fields));
  }
  const inner = narrow.incoming({ from: '10.2.7.1' });
  t.strictSame(rig.receive(narrow.seal(inner)), delivered(inner));
});

t.test('an ICMP error from a router is judged by what it quotes', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  const genuine = unreachable('198.51.100.1', '10.1.0.5', link.outgoing());
  t.strictSame(rig.receive(link.seal(genuine)), delivered(genuine));
  const misdirected = unreachable('198.51.100.1', '10.1.0.6', link.outgoing());
  const foreign = unreachable('198.51.100.1', '10.1.0.5', toRemote('10.3.0.1'));
  t.strictSame(
    rig.receive(link.seal(misdirected), link.seal(foreign)),
    dropped({ selector_mismatch: 2 }),
  );
  const ours = unreachable('192.0.2.1', '10.2.0.5', link.incoming());
  t.strictSame(link.open(rig.send(ours).wire[0]), ours);
});

t.test('an ICMP error about traffic that has no SA calls for none', async (t) => {
  const rig = new Rig(t);
  rig.addPolicy();
  const error = unreachable('192.0.2.1', '10.2.0.5', udp({ from: '10.2.0.5', to: '10.1.0.5' }));
  t.strictSame([rig.send(error), rig.events], [dropped({ no_sa: 1 }), []]);
});

t.test('the data of a quoted later fragment does not pass for ports', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ remote: [net('10.2.0.5', UDP, 53), net('fd02::5', UDP, 53)] });
  for (const [family, from, to, protocol] of [
    [4, '198.51.100.1', '10.1.0.5', ICMP],
    [6, '2001:db8::9', 'fd01::5', ICMPV6],
  ]) {
    const packet = link.outgoing({ family, ports: [9, 53], data: hex('0009 0035 0000 0000') });
    const [first, later] = fragments(packet, 8).map((quoted) =>
      ip({ from, to, protocol, payload: Buffer.concat([hex('0300 0000 00000000'), quoted]) }),
    );
    t.strictSame(rig.receive(link.seal(first)), delivered(first));
    t.strictSame(rig.receive(link.seal(later)), dropped({ selector_mismatch: 1 }));
  }
});

t.test('a bundle is taken whole and in order, or not at all', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ sas: 'aes128gcm16 ah:sha256' });
  const other = rig.connect({ policy: link.params.policy });
  const [esp, ah] = link.params.inbound;
  const [foreignEsp] = other.params.inbound;
  const plain = link.tunnel(link.incoming());
  [[esp], [ah], [ah, esp], [foreignEsp, ah], [esp, esp, ah], []].forEach((bundle, index) => {
    const result = rig.receive(seal(bundle, plain, index + 1));
    t.strictSame(result, dropped({ policy_mismatch: 1 }), bundle.map((sa) => sa.protocol).join());
  });
  t.strictSame(rig.receive(seal([esp, ah], plain, 9)), delivered(link.incoming()));
});

t.test('a child that would be unsafe or ambiguous is refused', async (t) => {
  const rig = new Rig(t);
  const { inbound, policy } = rig.connect().params;
  const shortKey = { ...saOf('aes128gcm16', 999), key: Buffer.alloc(16) };
  for (const [fields, message] of [
    [{ sas: 'aes128' }, /needs integrity/],
    [{ sas: 'ipcomp' }, /not a valid bundle/],
    [{ sas: 'ah:sha256 aes128gcm16' }, /not a valid bundle/],
    [{ sas: 'ah:sha256', udp: NAT_T }, /cannot travel in UDP/],
    [{ inbound }, /in use/],
    [{ outbound: [shortKey] }, /needs 20 bytes of key, but got 16/],
  ]) {
    t.throws(() => rig.connect({ policy, ...fields }), message);
  }
  t.equal(rig.framework.list()[0].sessions, 2, 'and leaves no session behind');
});

t.test('packets without an SA raise one acquire, and a few wait for it in order', async (t) => {
  const rig = new Rig(t);
  const policy = rig.addPolicy();
  const packets = range(40, 100).map((size) => toRemote('10.2.0.5', { size }));
  t.strictSame(rig.send(...packets), dropped({ no_sa: 40 - MAX_QUEUED_PER_POLICY }));
  t.strictSame(
    rig.events.map(([name, asked, ...ends]) => [name, asked, ...ends.map(formatSelector)]),
    [['acquire', policy, '10.1.0.5/32[udp/1000]', '10.2.0.5/32[udp/2000]']],
  );
  const link = rig.connect({ policy });
  const opened = rig.flush().wire.map((packet) => link.open(packet));
  t.strictSame(opened, packets.slice(0, MAX_QUEUED_PER_POLICY));
});

t.test('the wait ends with time or with the policy, and is bounded over all', async (t) => {
  const rig = new Rig(t);
  const remotes = range(20).map((index) => `10.2.0.${index}`);
  const policies = remotes.map((address) => rig.addPolicy({ remote: [net(address)] }));
  const packets = remotes.flatMap((to) => Array(MAX_QUEUED_PER_POLICY).fill(toRemote(to)));
  t.strictSame(rig.send(...packets), dropped({ no_sa: packets.length - MAX_QUEUED }));
  t.equal(rig.events.length, 20, 'a full room still asks');

  rig.engine.removePolicy(policies[0]);
  rig.engine.tick(ACQUIRE_TIMEOUT_MS - 1);
  t.strictSame(rig.flush(), dropped({ no_sa: MAX_QUEUED_PER_POLICY }));
  rig.engine.tick(ACQUIRE_TIMEOUT_MS);
  t.strictSame(rig.flush(), dropped({ no_sa: MAX_QUEUED - MAX_QUEUED_PER_POLICY }));

  rig.send(toRemote(remotes[1]));
  t.equal(rig.events.length, 21, 'the next packet asks again');
  rig.engine.removePolicy(policies[1]);
  t.strictSame(rig.flush(), dropped({ no_sa: 1 }));
});

t.test('a backup sends only what its tunnel has no SA for, and may always receive', async (t) => {
  const rig = new Rig(t);
  const policy = rig.addPolicy();
  const [third, second] = [30, 20].map((order) =>
    rig.connect({ policy: rig.addPolicy({ tunnel: `t${order}`, order, backupFor: 'a' }) }),
  );
  const stranger = rig.connect({ policy: rig.addPolicy({ tunnel: 'other', order: 15 }) });
  const takes = (link, packet) => t.strictSame(link.open(rig.send(packet).wire[0]), packet);
  const [near, far] = [toRemote('10.2.0.1'), toRemote('10.2.9.1')];
  takes(second, near);
  t.match(rig.events, { length: 1, 0: { 1: policy } }, 'the first is asked to connect meanwhile');

  const first = rig.connect({ policy, remote: [net('10.2.0.0/24')] });
  takes(first, near);
  takes(second, far);
  const answer = second.incoming();
  t.strictSame(rig.receive(second.seal(answer)), delivered(answer));
  t.strictSame(rig.receive(stranger.seal(answer)), dropped({ policy_mismatch: 1 }));
  rig.engine.removePolicy(second.params.policy);
  takes(third, far);
  rig.addPolicy({ order: 1, action: 'discard', remote: [net('10.2.9.0/24')] });
  t.strictSame(rig.send(far), dropped({ policy_discard: 1 }));
});

// Many IKEv2 tunnels between one gateway and one guest, each between addresses of its own.
import { ping } from './traffic.js';

export const GUEST_PSK = 'made up for the guest, and long enough';

const MAX_RESTARTS = 5;
const SETTLE_MS = 10_000;
const ECHO_PORT = 7;
const STREAM_BYTES = 200_000;
const ECHO_SERVER = `require('net').createServer((peer) => peer.pipe(peer))
  .listen(${ECHO_PORT}, () => console.log('ready'))`;

function addressesOf({ outer = 4, nat }, number) {
  if (outer === 6) {
    const [g, p] = [1, 2].map((link) => `2001:db8:${link}::1${number}`);
    return { g, p, seenG: g, seenP: p, near: 'fd00:1::2', far: `fd00:2::${number}` };
  }
  const [g, p, translated] = ['192.0.2', '198.51.100', '203.0.113'].map(
    (net) => `${net}.${number}`,
  );
  const [seenG, seenP] = [nat === 'g' ? translated : g, nat === 'p' ? translated : p];
  return { g, p, seenG, seenP, near: '10.1.0.2', far: `10.2.0.${number}` };
}

function caseOf(line, spec, number) {
  const { g, p, seenG, seenP, near, far } = addressesOf(spec, number);
  const isTransport = spec.ours?.mode === 'transport';
  const ids = { g: `g${number}.example.org`, p: `p${number}.example.org`, ...spec.ids };
  const tunnel = {
    ...{ local: g, remote: seenP, local_id: ids.g, remote_id: ids.p, psk: GUEST_PSK },
    ...(!isTransport && { local_subnets: [near], remote_subnets: [far] }),
    // One at a time, because the emulated peer would keep a crowd waiting.
    start: spec.role === 'initiator' ? 'on-demand' : 'wait',
    ...spec.ours,
  };
  const flow = isTransport ? { node: line.g, far: seenP } : { node: line.a, far };
  return {
    ...spec,
    name: `t${number}`,
    g,
    p,
    seenG,
    seenP,
    near,
    far,
    ids,
    isTransport,
    tunnel,
    flow,
  };
}

/** Without a NAT, only an initiator of plain ESP over IPv4 asks for UDP. */
export function expectedEncap({ nat, role, outer = 4, tunnel: { encap, mode, ah, ipcomp } }) {
  const asksForUdp = role === 'initiator' && outer === 4 && !(encap ?? mode ?? ah ?? ipcomp);
  return nat || asksForUdp ? 'udp' : 'raw';
}

/**
 * A guest that is slow to answer gets raw ESP, and may meanwhile call us itself, which is raw too.
 * A restart asks for UDP again.
 */
export async function settlesOn(gateway, { name, role }, encap) {
  const isSettled = ({ children }) => children.length === 1 && children[0].encap === encap;
  const restarts = role === 'initiator' && encap === 'udp' ? MAX_RESTARTS : 0;
  for (let left = restarts; left > 0; left--) {
    if (await gateway.until(isSettled, name, { timeoutMs: SETTLE_MS }).catch(() => false)) return;
    await gateway.ask('restart', name);
  }
  await gateway.until(isSettled, name);
}

/** M maps each address one to one, in both directions, as a cloud does. */
function translate(m, cases) {
  const pairs = cases.flatMap(({ nat, ...one }) => {
    return nat ? [{ inside: one[nat], outside: nat === 'g' ? one.seenG : one.seenP }] : [];
  });
  const rules = (write) => pairs.map(write).join('; ');
  return m.run(['nft', '-f', '-'], {
    input: `table ip nat {
      chain in { type nat hook prerouting priority dstnat
        ${rules(({ inside, outside }) => `ip daddr ${outside} dnat to ${inside}`)}
      }
      chain out { type nat hook postrouting priority srcnat
        ${rules(({ inside, outside }) => `ip saddr ${inside} snat to ${outside}`)}
      }
    }`,
  });
}

/**
 * Sets up the network for `specs`, each in both roles. A spec has a `title`, and perhaps `outer`
 * (an IP version), `nat` (the side behind one), `ids`, and further keys of our tunnel (`ours`).
 * A case also has our `role` and `tunnel`, a `name`, the outer addresses `g` and `p`, those as the
 * other side sees them (`seenG`, `seenP`), and the inner addresses `near` and `far`.
 */
export async function placeCases(line, specs) {
  const cases = specs
    .flatMap((spec) =>
      // The guest calls first, so that it has loaded its modules by the time that we wait for it.
      ['responder', 'initiator'].map((role) => ({
        ...spec,
        role,
        title: `${spec.title}, as ${role}`,
      })),
    )
    .map((spec, index) => caseOf(line, spec, 10 + index));
  const add = (address, device) => `address add ${address} dev ${device}`;
  await Promise.all([
    line.g.ip(...cases.map(({ g }) => add(g, 'to-m'))),
    line.p.ip(...cases.flatMap(({ p, far }) => [add(p, 'eth0'), add(far, 'lo')])),
    translate(line.m, cases),
  ]);
  return cases;
}

/** Starts an echo server in the guest. Returns a check that TCP comes back from it unchanged. */
export async function startEcho({ lab, a, p }) {
  const stream = lab.file('stream');
  // Half of it can be compressed, and half cannot.
  await a.run(
    `{ head -c ${STREAM_BYTES / 2} /dev/urandom; seq 99999; } | head -c ${STREAM_BYTES} >${stream}`,
  );
  await p.spawn([process.execPath, '--eval', ECHO_SERVER]).waitFor(/ready/);
  return async function echoes(node, address) {
    const script = `exec 3<>/dev/tcp/${address}/${ECHO_PORT}
      cat ${stream} >&3 & head -c ${STREAM_BYTES} <&3 | cmp - ${stream}`;
    return (await node.attempt(['timeout', 30, 'bash', '-c', script])).code === 0;
  };
}

/** Runs `body` as the test of a case, and on failure shows the lines that name it in `logs()`. */
export function testCase(t, one, logs, body) {
  t.test(one.title, async (t) => {
    await body(t, one).catch((error) => t.fail(error.message.slice(0, 1000)));
    if (t.passing()) return;
    const lines = logs().flatMap((log) => log.split('\n'));
    t.comment(lines.filter((line) => new RegExp(`\\b${one.name}\\b`).test(line)).join('\n'));
  });
}

/** Whether a ping is answered, and was counted both ways by the tunnel's present child. */
export async function crosses(gateway, { name, flow }) {
  // The guest loads a cipher's modules at its first use, which is slow on a busy machine.
  const options = { size: 1000, seconds: 90, args: ['-i', 0.3] };
  const { received } = await ping(flow.node, flow.far, options);
  const { children } = (await gateway.status()).tunnels.find((tunnel) => tunnel.name === name);
  return received > 0 && children.some((child) => child.packets_in > 0 && child.packets_out > 0);
}

/** Runs `rekey`, and waits until the tunnel has one child, and that a new one. */
export async function replaceChild(gateway, { name }, rekey) {
  const [old] = (await gateway.until('up', name)).children;
  await rekey();
  const isNew = ({ children }) => children.length === 1 && children[0].spi_out !== old.spi_out;
  await gateway.until(isNew, name);
}

// One tunnel between espgate and strongSwan that rekeys every few seconds, with traffic and a capture.
import { ikeTunnel, NAMED, startPeer, translate } from '../network/support/ike.js';
import { capture, createLine, reaches, startGateway } from '../network/support/index.js';
import { LogPipe } from './log-pipe.js';
import { Probe } from './probe.js';

const MARKER = Buffer.from('soak in clear!');
const RETURN_SECONDS = 120;
const NAT_ADDRESSES = {
  g: ['198.51.100.254', '198.51.100.253'],
  p: ['192.0.2.254', '192.0.2.253'],
};
const PEER_SETTINGS = { retransmit_timeout: 1, retransmit_base: 1.2, retransmit_tries: 4 };

/** Both ends rekey at about the same age, so that either may start and some attempts cross. */
function ourKeys(role) {
  return {
    ...NAMED.ours,
    ...(role === 'responder' && { remote: 'any' }),
    esp: 'aes128gcm16-x25519',
    rekey: { ike: '15s', child: '4s' },
    liveness: { interval: '2s', timeout: '6s' },
  };
}

function theirKeys(role) {
  const redial = { start_action: 'start', close_action: 'start', dpd_action: 'restart' };
  return {
    ...NAMED.theirs,
    ...(role === 'initiator' && { remote_addrs: '%any' }),
    ...{ rekey_time: '16s', rand_time: '4s', over_time: '30s' },
    ...{ dpd_delay: '2s', keyingtries: 0, mobike: false },
    child: {
      esp_proposals: 'aes128gcm16-x25519',
      ...{ rekey_time: '5s', rand_time: '2s', life_time: '35s' },
      ...(role === 'responder' && redial),
    },
  };
}

export class Site {
  #rekeysOfEarlierPeers = { child: 0, ike: 0 };

  /** `role` is espgate's. The end that initiates is behind a NAT. */
  static async start(role) {
    const site = new Site(await createLine(), role);
    await site.#start();
    return site;
  }

  constructor(line, role) {
    this.line = line;
    this.role = role;
    this.log = new LogPipe(line.lab);
    this.probe = new Probe(line.lab);
    this.hiddenSide = role === 'initiator' ? 'g' : 'p';
    this.natAddresses = NAT_ADDRESSES[this.hiddenSide];
    this.config = {
      log: { level: 'debug' },
      crypto: { service: { socket: '/run/espgate/crypto.sock' } },
      tunnels: { lab: ikeTunnel(line, 'g', ourKeys(role)) },
    };
  }

  async #start() {
    const { a, m, b } = this.line;
    await m.ip('address add 192.0.2.253/24 dev to-g', 'address add 198.51.100.253/24 dev to-p');
    await translate(this.line, this.hiddenSide, `${this.natAddresses[0]}:5000-5999`);
    await Promise.all([this.startGateway(), this.startPeer()]);
    this.wire = await capture(m, 'to-g', { snapLength: 2048 });
    const ping = ['ping', '-qn', '-i', 0.05, '-p', MARKER.toString('hex')];
    a.spawn([...ping, b.address[4]]);
    b.spawn([...ping, a.address[4]]);
  }

  async startGateway() {
    const options = { ...this.probe.options, wrapper: this.log.wrapper };
    this.gateway = await startGateway(this.line.g, this.config, options);
  }

  async startPeer() {
    this.#rekeysOfEarlierPeers = this.rekeys;
    this.peer = await startPeer(this.line, theirKeys(this.role), { settings: PEER_SETTINGS });
  }

  /** As strongSwan counts them. */
  get rekeys() {
    const count = (pattern) => this.peer?.log.match(pattern)?.length ?? 0;
    return {
      child: this.#rekeysOfEarlierPeers.child + count(/outbound CHILD_SA \S+ established/g),
      ike: this.#rekeysOfEarlierPeers.ike + count(/IKE_SA \S+ rekeyed between/g),
    };
  }

  /** Waits until pings are answered both ways. */
  async carries() {
    const { a, b } = this.line;
    const options = { seconds: RETURN_SECONDS };
    const deadlineMs = performance.now() + RETURN_SECONDS * 1000;
    for (const [from, to] of [
      [a, b],
      [b, a],
    ]) {
      // An ICMP error ends a ping early.
      while (!(await reaches(from, to.address[4], options))) {
        if (performance.now() > deadlineMs) throw new Error(`${from.name} gets no answer`);
      }
    }
  }

  /** Waits until the Child SA of the moment is replaced by one that receives. */
  async renews() {
    const options = { timeoutMs: RETURN_SECONDS * 1000, intervalMs: 250 };
    const { children } = await this.gateway.until('up', 'lab', options);
    const isNew = (child) => children.every(({ spi_in }) => spi_in !== child.spi_in);
    const hasRenewed = (tunnel) =>
      tunnel.children.some((child) => isNew(child) && child.packets_in);
    await this.gateway.until(hasRenewed, 'lab', options);
  }

  async weigh() {
    const producers = await this.gateway.ask('crypto-list');
    const sessions = producers.reduce((sum, producer) => sum + producer.sessions, 0);
    const { threads, ...weights } = await this.probe.weigh(this.gateway);
    return { ...weights, sessionsPerThread: sessions / threads };
  }

  /** Ends the capture. Then lifts the guard, to show that a capture there does see a leak. */
  async judgeWire() {
    const isMarked = (frame) => frame.includes(MARKER);
    const frames = await this.wire.stop();
    const inner = await this.wire.lines('ip and net 10.0.0.0/8');
    const control = await capture(this.line.m, 'to-g', { snapLength: 2048 });
    await this.gateway.ask('down');
    await this.peer.process.until('a leak on purpose', () => control.frames().some(isMarked));
    return {
      frames: frames.length,
      inClear: Math.max(frames.filter(isMarked).length, inner.length),
    };
  }

  /** What both ends last said. */
  get story() {
    const ours = this.log.tail.replaceAll('\0', '');
    return `--- espgate\n${ours}\n--- strongSwan\n${this.peer.log.slice(-10_000)}`;
  }

  close() {
    this.log.close();
    return this.line.lab.close();
  }
}

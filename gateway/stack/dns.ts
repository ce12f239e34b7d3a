// A stub resolver (RFC 1034 §5.3.1) that asks servers behind a tunnel.
import { randomInt } from 'node:crypto';
import { decode, encode } from 'dns-packet';
import type { Answer, DecodedPacket } from 'dns-packet';
import { canonicalAddress, isAddress } from '../../ipsec/ip/address.js';
import type { Family } from '../../ipsec/ip/address.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import { NetworkError } from './errors.js';
import type { Routes } from './routes.js';
import type { TunnelSocket } from './socket.js';
import { keyOf } from './udp.js';
import type { Udp, UdpSocket } from './udp.js';

const DNS_PORT = 53;
const RECURSION_DESIRED = 1 << 8;
const Rcode = { Mask: 0xf, NoError: 0, NameError: 3 } as const;
/** Each server is asked once with each of these. */
const TIMEOUTS_MS = [1000, 2000, 2000];
const MAX_ALIASES = 8;
const MAX_CACHED = 1024;
const MAX_TTL_SECONDS = 300;

interface Question {
  readonly id: number;
  readonly name: string;
  readonly type: 'A' | 'AAAA';
}

interface Entry {
  readonly addresses: Promise<string[]>;
  untilMs: number;
}

export class Dns {
  /** Oldest first, with the questions that are under way. */
  readonly #cache = new Map<string, Entry>();

  constructor(
    private readonly routes: Pick<Routes, 'find'>,
    private readonly udp: Udp,
    private readonly connect: (host: string, port: number) => TunnelSocket,
  ) {}

  /** Gives no address if the name has none of this family. `name` is in lower case. */
  lookUp(name: string, family: Family, servers: readonly string[]): Promise<string[]> {
    const key = `${name} ${family} ${servers.join()}`;
    const known = this.#cache.get(key);
    if (known && known.untilMs > performance.now()) return known.addresses;
    const [oldest] = this.#cache.keys();
    if (!this.#cache.delete(key) && this.#cache.size === MAX_CACHED) this.#cache.delete(oldest);
    const type = family === 4 ? 'A' : 'AAAA';
    const addresses = this.#askAll({ id: randomInt(0x10000), name, type }, servers).then(
      (reply) => {
        const { addresses, ttl } = addressesIn(reply, name, type);
        entry.untilMs = performance.now() + 1000 * ttl;
        return addresses;
      },
    );
    const entry = { addresses, untilMs: Infinity };
    addresses.catch(() => (entry.untilMs = 0));
    this.#cache.set(key, entry);
    return addresses;
  }

  async #askAll(question: Question, servers: readonly string[]): Promise<DecodedPacket> {
    const left = new Set(servers);
    let failure: Error = new NetworkError(
      'EAI_AGAIN',
      `no DNS server answers for ${question.name}`,
    );
    for (const timeoutMs of TIMEOUTS_MS) {
      for (const server of left) {
        try {
          const reply = await this.#ask(question, server, timeoutMs);
          if (reply) return reply;
        } catch (error) {
          failure = error as Error;
          left.delete(server);
        }
      }
    }
    throw failure;
  }

  /** Gives nothing if the server is silent. */
  async #ask(
    question: Question,
    server: string,
    timeoutMs: number,
  ): Promise<DecodedPacket | undefined> {
    const { id, name, type } = question;
    const query = encode({
      type: 'query',
      id,
      flags: RECURSION_DESIRED,
      questions: [{ name, type }],
    });
    let reply = await this.#askByUdp(question, query, server, timeoutMs);
    if (reply?.flag_tc) reply = await this.#askByTcp(question, query, server, timeoutMs);
    const rcode = (reply?.flags ?? 0) & Rcode.Mask;
    if (rcode === Rcode.NoError || rcode === Rcode.NameError) return reply;
    throw new NetworkError(
      'EAI_AGAIN',
      `the DNS server ${server} fails for ${name}, with code ${rcode}`,
    );
  }

  async #askByUdp(
    question: Question,
    query: Buffer,
    server: string,
    timeoutMs: number,
  ): Promise<DecodedPacket | undefined> {
    const to = { path: await this.routes.find(Protocol.Udp, server, DNS_PORT), port: DNS_PORT };
    let socket: UdpSocket | undefined;
    let timer: NodeJS.Timeout | undefined;
    try {
      return await new Promise((resolve, reject) => {
        timer = setTimeout(() => resolve(undefined), timeoutMs).unref();
        socket = this.udp.open({
          onDatagram(data, from) {
            const reply = keyOf(from) === keyOf(to) ? readReply(data, question) : undefined;
            if (reply) resolve(reply);
          },
          onError: (code) =>
            reject(
              new NetworkError('EAI_AGAIN', `the DNS server ${server} is unreachable: ${code}`),
            ),
        });
        socket.send(query, to);
      });
    } finally {
      clearTimeout(timer);
      socket?.close();
    }
  }

  /** Each message follows its length (RFC 1035 §4.2.2). */
  async #askByTcp(
    question: Question,
    query: Buffer,
    server: string,
    timeoutMs: number,
  ): Promise<DecodedPacket | undefined> {
    const socket = this.connect(server, DNS_PORT);
    const timer = setTimeout(() => socket.push(null), timeoutMs).unref();
    socket.write(Buffer.concat([Uint8Array.of(query.length >> 8, query.length), query]));
    let received = Buffer.alloc(0);
    try {
      for await (const chunk of socket) {
        received = Buffer.concat([received, chunk as Buffer]);
        if (received.length >= 2 && received.length >= 2 + received.readUInt16BE(0))
          return readReply(received.subarray(2), question);
      }
      return undefined;
    } finally {
      clearTimeout(timer);
    }
  }
}

/** Gives nothing unless it answers this very question (RFC 5452 §9.1). */
export function readReply(data: Buffer, { id, name, type }: Question): DecodedPacket | undefined {
  try {
    const reply = decode(data);
    const [asked] = reply.questions ?? [];
    const isOurs = reply.id === id && asked.type === type && asked.name.toLowerCase() === name;
    return isOurs && reply.type === 'response' ? reply : undefined;
  } catch {
    return undefined;
  }
}

/** Follows aliases. `ttl` is 0 if there is no address, so that this is not remembered. */
export function addressesIn(
  { answers = [] }: DecodedPacket,
  name: string,
  type: Question['type'],
): { addresses: string[]; ttl: number } {
  let ttl = MAX_TTL_SECONDS;
  for (let aliases = 0; aliases <= MAX_ALIASES; aliases++) {
    const own = answers.filter((answer) => answer.name.toLowerCase() === name);
    const ofType = (wanted: Answer['type']): string[] =>
      own.flatMap((answer) => {
        if (answer.type !== wanted || !('data' in answer) || typeof answer.data !== 'string')
          return [];
        ttl = Math.min(ttl, answer.ttl ?? 0);
        return answer.data;
      });
    const addresses = ofType(type).filter(isAddress).map(canonicalAddress);
    if (addresses.length > 0) return { addresses, ttl };
    const [alias] = ofType('CNAME');
    if (alias === undefined) break;
    name = alias.toLowerCase();
  }
  return { addresses: [], ttl: 0 };
}

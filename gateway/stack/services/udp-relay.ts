// `forward` and `expose` for UDP. Each sender gets a socket of its own at the other side, as in a NAT.
import { createSocket } from 'node:dgram';
import type { Socket } from 'node:dgram';
import { once } from 'node:events';
import type { ListenAddress } from '../../../config/model.js';
import { isEveryAddress } from '../../../config/values/addresses.js';
import { familyOf } from '../../../ipsec/ip/address.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import { keyOf } from '../udp.js';
import type { Service, Stop } from './service.js';

/** For each forward, exposed port or SOCKS association. The one that has been idle longest makes way. */
export const MAX_FLOWS = 1024;
/** RFC 4787 §4.3. */
const IDLE_MS = 120_000;
/** Of a flow whose destination is still being found. */
const MAX_WAITING_DATAGRAMS = 16;

/** The datagrams between one sender and one destination. */
export interface Flow {
  send(data: Buffer): void;
  close(): void;
}

/** `touch` is called for each datagram that comes back. */
type OpenFlow = (touch: () => void) => Promise<Flow>;

interface Entry {
  flow?: Flow;
  readonly waiting: Buffer[];
  readonly timer: NodeJS.Timeout;
}

export class Flows {
  /** The one that has sent last comes last. */
  readonly #entries = new Map<string, Entry>();

  constructor(private readonly report: Service['report']) {}

  send(key: string, data: Buffer, open: OpenFlow): void {
    const entry = this.#entries.get(key) ?? this.#open(key, open);
    this.#entries.delete(key);
    this.#entries.set(key, entry);
    entry.timer.refresh();
    if (entry.flow) entry.flow.send(data);
    else if (entry.waiting.length < MAX_WAITING_DATAGRAMS) entry.waiting.push(data);
  }

  close(): void {
    for (const key of this.#entries.keys()) this.#end(key);
  }

  #open(key: string, open: OpenFlow): Entry {
    const [idlest] = this.#entries.keys();
    if (this.#entries.size === MAX_FLOWS) this.#end(idlest);
    const isCurrent = (): boolean => this.#entries.get(key) === entry;
    const end = (): void => void (isCurrent() && this.#end(key));
    const entry: Entry = { waiting: [], timer: setTimeout(end, IDLE_MS).unref() };
    open(() => entry.timer.refresh()).then(
      (flow) => {
        if (!isCurrent()) return flow.close();
        entry.flow = flow;
        for (const data of entry.waiting.splice(0)) flow.send(data);
      },
      (error) => {
        this.report(error);
        end();
      },
    );
    return entry;
  }

  #end(key: string): void {
    const entry = this.#entries.get(key);
    this.#entries.delete(key);
    clearTimeout(entry?.timer);
    entry?.flow?.close();
  }
}

/** A flow into a tunnel. Only its destination can answer. */
export function flowTo(
  { network }: Service,
  { host, port }: ListenAddress,
  answer: (data: Buffer, from: Uint8Array) => void,
): OpenFlow {
  return async (touch) => {
    const to = await network.find(Protocol.Udp, host, port);
    const socket = network.udp.open({
      onDatagram(data, from) {
        if (keyOf(from) !== keyOf(to)) return;
        touch();
        answer(data, from.path.remote);
      },
    });
    return { send: (data) => socket.send(data, to), close: () => socket.close() };
  };
}

/** A UDP socket of the host. Errors after the first concern single datagrams. */
export async function openHostSocket(
  host: string,
  start: (socket: Socket) => 'listening' | 'connect',
): Promise<Socket> {
  const socket = createSocket(familyOf(host) === 4 ? 'udp4' : 'udp6').on('error', () => undefined);
  try {
    await once(socket, start(socket));
    return socket;
  } catch (error) {
    socket.close();
    throw error;
  }
}

export function bindHostSocket({ host, port }: ListenAddress): Promise<Socket> {
  return openHostSocket(host, (socket) => (socket.bind(port, host), 'listening'));
}

export async function forwardUdp(service: Service, to: () => ListenAddress): Promise<Stop> {
  const flows = new Flows(service.report);
  const socket = await bindHostSocket(service.listen);
  socket.on('message', (data, { address, port }) => {
    // Nothing can be sent to port 0.
    if (port === 0) return;
    const { host: toHost, port: toPort } = to();
    const open = flowTo(service, to(), (answer) => socket.send(answer, port, address));
    flows.send(`${address} ${port} ${toHost} ${toPort}`, data, open);
  });
  return () => {
    flows.close();
    socket.close();
  };
}

export function exposeUdp({ network, listen, report }: Service, to: () => ListenAddress): Stop {
  const flows = new Flows(report);
  const socket = network.udp.open(
    {
      onDatagram(data, from) {
        const { host, port } = to();
        flows.send(
          `${keyOf(from)} ${from.path.local.join()} ${host} ${port}`,
          data,
          async (touch) => {
            const near = await openHostSocket(
              host,
              (near) => (near.connect(port, host), 'connect'),
            );
            near.on('message', (answer) => {
              touch();
              socket.send(answer, from);
            });
            return { send: (data) => near.send(data), close: () => near.close() };
          },
        );
      },
    },
    { address: isEveryAddress(listen) ? undefined : listen.host, port: listen.port },
  );
  return () => {
    flows.close();
    socket.close();
  };
}

// One peer can send more than a thread can decrypt. Threads with little to do then read its socket too.
import type { SocketDescription } from '../../dataplane/socket.js';
import type { Log } from '../log.js';
import { IdleCores } from './cores.js';
import type { PacketThreads } from './packet-threads.js';

/** Reading and writing go one thread at a time, so more would only wait. */
const MAX_HELPERS = 2;
/** A busier thread has enough of its own to do. */
const MOST_BUSY_HELPER = 0.5;

export class SocketHelpers {
  /** The threads that read another's socket, by its descriptor. */
  readonly #helpers = new Map<number, number[]>();
  /** Threads that take turns but share a core are slower than one. */
  readonly #idleCores = new Map<number, IdleCores>();

  constructor(
    private readonly threads: Pick<PacketThreads, 'count' | 'busyOf' | 'sendTo'>,
    private readonly log: Log,
  ) {}

  add(owner: number, socket: SocketDescription): void {
    const { threads } = this;
    const helpers = this.#helpers.get(socket.fd) ?? [];
    const [helper] = Array.from({ length: threads.count }, (_, thread) => thread)
      .filter((thread) => thread !== owner && !helpers.includes(thread))
      .filter((thread) => threads.busyOf(thread) <= MOST_BUSY_HELPER)
      .sort((a, b) => threads.busyOf(a) - threads.busyOf(b));
    if (helper === undefined || helpers.length === MAX_HELPERS) return;
    const idleCores = this.#idleCores.get(socket.fd) ?? new IdleCores();
    this.#idleCores.set(socket.fd, idleCores);
    if (!idleCores.hasRoom()) return;
    this.#helpers.set(socket.fd, [...helpers, helper]);
    this.log.debug(`packet thread ${helper} helps thread ${owner} to receive`);
    threads.sendTo(helper, { kind: 'attach-socket', socket: { ...socket, role: 'help' } });
  }

  dismiss(fd: number): void {
    for (const helper of this.#helpers.get(fd) ?? [])
      this.threads.sendTo(helper, { kind: 'detach-socket', fd });
    this.#helpers.delete(fd);
  }

  /** For threads that have replaced the last. */
  forget(): void {
    this.#helpers.clear();
  }
}

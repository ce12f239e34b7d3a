// A run: packets of one flow that follow each other, as the segments of a frame do. The policy is
// looked up for the first, and holds for the others. A lone packet is a run of one.
import { sourceOffset } from '../ip/header.js';
import type { Packet } from '../packet.js';
import type { Spd } from '../spd/spd.js';

/** The two ports, or what stands in their place. Selectors look no further. */
const PORTS_BYTES = 4;

export class Run<Decision> {
  #decision: Decision | undefined = undefined;
  #revision = 0;
  #interfaceId = 0;
  #family = 0;
  #protocol = 0;
  #ports = 0;
  readonly #addresses = new Int32Array(8);

  constructor(private readonly spd: Spd) {}

  /** What was decided for the run, if this parsed packet goes on with it and the SPD is the same. */
  decisionFor(packet: Packet): Decision | undefined {
    const { view, start, family } = packet;
    if (!mayJoin(packet) || view.getInt32(packet.payloadStart) !== this.#ports) return undefined;
    if (family !== this.#family || packet.protocol !== this.#protocol) return undefined;
    if (packet.interfaceId !== this.#interfaceId || this.spd.revision !== this.#revision)
      return undefined;
    const at = start + sourceOffset(family);
    for (let word = 0, words = family === 4 ? 2 : 8; word < words; word++)
      if (view.getInt32(at + 4 * word) !== this.#addresses[word]) return undefined;
    return this.#decision;
  }

  /** Ends the run, and begins one with this packet if there is a decision. */
  begin(packet: Packet, decision: Decision | undefined): void {
    this.#decision = mayJoin(packet) ? decision : undefined;
    if (this.#decision === undefined) return;
    const { view, start, family } = packet;
    this.#revision = this.spd.revision;
    this.#interfaceId = packet.interfaceId;
    this.#family = family;
    this.#protocol = packet.protocol;
    this.#ports = view.getInt32(packet.payloadStart);
    const at = start + sourceOffset(family);
    for (let word = 0, words = family === 4 ? 2 : 8; word < words; word++)
      this.#addresses[word] = view.getInt32(at + 4 * word);
  }
}

/** A packet for a carrying tunnel is judged by that tunnel's policies alone, so it joins no run. */
function mayJoin({ isLaterFragment, payloadStart, end, via }: Packet): boolean {
  return !isLaterFragment && payloadStart + PORTS_BYTES <= end && via === undefined;
}

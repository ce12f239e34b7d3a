// One security association (RFC 4301 §4.4.2.1): its crypto session, sizes and counters.
import type { SessionParams } from '../../ocf/algorithms.js';
import type { Session } from '../../ocf/session.js';
import { icvBytesOf, padAlignmentOf } from '../datapath/mtu.js';
import type { Pipeline } from '../datapath/pipeline.js';
import { ReplayWindow } from '../datapath/replay-window.js';
import type { Verdict } from '../drops.js';
import { Protocol } from '../ip/protocols.js';
import type { Authentication, EspParams, SaParams } from '../keying.js';
import type { Child } from './child.js';
import type { Cell } from './locks.js';
import type { SendQueue, Sharing } from './send-order.js';

export interface SaOptions {
  esn?: boolean;
  /** In packets. */
  replayWindow?: number;
  /** False notes a replayed packet in its `replayVerdict` and lets it through. */
  dropsReplays?: boolean;
  /** Only with manual keys and no replay protection (RFC 4303 §3.3.3). */
  mayWrap?: boolean;
  /** For traces of ESP whose integrity key is not known: the ICV is cut off unchecked. */
  uncheckedIcvBytes?: number;
  /** For traces: the session of an SA with the same keys. Only that one may be retired. */
  session?: Session;
}

const PROTOCOL_NUMBERS = { esp: Protocol.Esp, ah: Protocol.Ah, ipcomp: Protocol.Ipcomp } as const;
const LAST_SEQUENCE = 0xffffffff;

export class Sa {
  readonly protocol: number;
  /** As a signed 32-bit number, which V8 keeps unboxed. */
  readonly spi: number;
  readonly session: Session;
  readonly esn: boolean;

  /** Who verifies the ICV: the producer (`aead`, `gmac`), we (`mac`), or nobody. */
  readonly protection: 'aead' | 'gmac' | 'mac' | 'none';
  readonly icvBytes: number;
  readonly ivBytes: number = 0;
  readonly blockBytes: number = 1;
  readonly padAlignment: number = 1;
  /** Only counter modes have a salt. It fills the low bytes of `salt`. */
  readonly saltBytes: number = 0;
  salt = 0;

  /** The last sequence number sent. */
  sequenceHigh = 0;
  sequenceLow = 0;
  /** Counter modes count their IVs from a random start, as manual keys outlive a restart. */
  ivHigh: number;
  ivLow: number;
  readonly #mayWrap: boolean;
  #lastSequence: Uint32Array | undefined = undefined;
  #lastHigh: Uint32Array | undefined = undefined;
  #shared: { sharing: Sharing; lock: Cell } | undefined = undefined;
  /** Only where threads share the SA, and its packets go straight to the wire. */
  sendQueue: SendQueue | undefined = undefined;

  readonly window: ReplayWindow;
  readonly dropsReplays: boolean;

  /** Absent in traces. */
  child: Child | undefined = undefined;
  /** Its neighbours in a bundle. */
  inner: Sa | undefined = undefined;
  outer: Sa | undefined = undefined;
  /** Outbound: the largest packet that it takes. */
  mtu = 0;
  /** Compression requests under way. */
  pending = 0;
  isRetired = false;

  constructor(
    params: SaParams,
    readonly pipeline: Pipeline,
    options: SaOptions = {},
  ) {
    const { framework, random } = pipeline.context;
    this.protocol = PROTOCOL_NUMBERS[params.protocol];
    this.spi = params.spi | 0;
    this.esn = options.esn ?? false;
    this.protection = protectionOf(params);
    this.icvBytes = icvBytesOf(params) || (options.uncheckedIcvBytes ?? 0);
    if (this.icvBytes % 4 !== 0)
      throw new RangeError('an ICV must be a whole number of 32-bit words');
    if (params.protocol === 'esp') {
      const { cipher, key } = params;
      checkKeyLength(params);
      this.ivBytes = cipher.ivBytes;
      this.blockBytes = cipher.blockBytes;
      this.padAlignment = padAlignmentOf(cipher);
      this.saltBytes = cipher.saltBytes;
      this.salt = key.subarray(cipher.keyBytes).reduce((salt, byte) => (salt << 8) | byte, 0);
    }
    this.ivHigh = random.nextWord();
    this.ivLow = random.nextWord();
    this.#mayWrap = options.mayWrap ?? false;
    this.window = new ReplayWindow(options.replayWindow ?? 0);
    this.dropsReplays = options.dropsReplays ?? (options.replayWindow ?? 0) > 0;
    this.session = options.session ?? framework.newSession(sessionParamsOf(params));
  }

  get isExhausted(): boolean {
    if (this.sequenceLow < LAST_SEQUENCE || this.#mayWrap) return false;
    return !this.esn || this.sequenceHigh === LAST_SEQUENCE;
  }

  /** Not the high word of an ESN, which a peer that starts afresh could not guess. */
  continueFrom(lastSequence: Uint32Array): void {
    this.#lastSequence = lastSequence;
    this.sequenceLow = lastSequence[0];
  }

  continueHighFrom(lastHigh: Uint32Array): void {
    this.#lastHigh = lastHigh;
    this.sequenceHigh = lastHigh[0];
  }

  /** From now on other threads take numbers from the words that it continues from. */
  shareSequence(sharing: Sharing, sendQueue: SendQueue | undefined): void {
    this.#shared = { sharing, lock: sharing.locks.lockOf(this.spi) };
    this.sendQueue = sendQueue;
  }

  /** Steps to the next outbound sequence number, if there is one. */
  advanceSequence(): Verdict {
    if (this.#shared !== undefined) this.#claimSequence(this.#shared.sharing, this.#shared.lock);
    if (this.sequenceLow < LAST_SEQUENCE) {
      this.sequenceLow += 1;
    } else {
      if (this.isExhausted) return 'sequence_exhausted';
      if (this.esn && this.sequenceHigh < LAST_SEQUENCE) this.sequenceHigh += 1;
      if (this.#lastHigh !== undefined) this.#lastHigh[0] = this.sequenceHigh;
      this.sequenceLow = 0;
    }
    if (this.#lastSequence !== undefined) this.#lastSequence[0] = this.sequenceLow;
    return 'pass';
  }

  #claimSequence({ locks, sendOrder }: Sharing, lock: Cell): void {
    const queue = this.sendQueue;
    if (queue === undefined) locks.holdChains();
    locks.hold(lock);
    this.sequenceLow = (this.#lastSequence as Uint32Array)[0];
    this.sequenceHigh = (this.#lastHigh as Uint32Array)[0];
    if (queue?.isOpen === false) sendOrder.open(queue, this.sequenceLow + 1);
  }

  /** The framework wipes the keys once the requests in flight are back. */
  retire(): void {
    if (this.isRetired) return;
    this.isRetired = true;
    this.salt = 0;
    this.pipeline.context.framework.freeSession(this.session);
  }
}

export function protectionOf(params: SaParams): Sa['protection'] {
  if (params.protocol === 'ipcomp') return 'none';
  // Literals compare by address. A string that came from another thread is compared letter by letter.
  if (params.protocol === 'esp' && params.cipher.kind !== 'plain')
    return params.cipher.kind === 'aead' ? 'aead' : 'gmac';
  return params.auth === undefined ? 'none' : 'mac';
}

function checkKeyLength({ cipher, key }: EspParams): void {
  const expected = cipher.keyBytes + cipher.saltBytes;
  if (key.length === expected) return;
  throw new RangeError(`${cipher.keyword} needs ${expected} bytes of key, but got ${key.length}`);
}

function sessionParamsOf(params: SaParams): SessionParams {
  if (params.protocol === 'ipcomp') return { mode: 'compression', compression: 'deflate' };
  if (params.protocol === 'ah') return { mode: 'mac', ...macOf(params.auth) };
  const { cipher, auth } = params;
  const key = params.key.subarray(0, cipher.keyBytes);
  if (cipher.kind !== 'plain') {
    return { mode: 'aead', aead: cipher.algorithm, key, tagBytes: cipher.icvBytes };
  }
  if (auth === undefined) return { mode: 'cipher', cipher: cipher.algorithm, key };
  return { mode: 'cipher-mac', cipher: cipher.algorithm, key, ...macOf(auth) };
}

function macOf({ integrity, key }: Authentication): Omit<SessionParams & { mode: 'mac' }, 'mode'> {
  return { mac: integrity.algorithm, macKey: key, tagBytes: integrity.icvBytes };
}

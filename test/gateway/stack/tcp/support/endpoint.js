// A `Tcp` on the least IP layer that will do, and an application that keeps what happens to it.
import assert from 'node:assert';
import { createHash } from 'node:crypto';
import { Tcp } from '#gateway/stack/tcp/tcp.js';
import { writePayloadChecksum } from '#ipsec/ip/checksum.js';
import { finishHeader, parseIp } from '#ipsec/ip/header.js';
import { PacketPool } from '#ipsec/packet.js';

export class Endpoint {
  pool = new PacketPool({ packets: 2, largePackets: 2, shared: false });
  isOutOfBuffers = false;

  /** `transmit` gets each IP packet as a Buffer. */
  constructor({ transmit, mtu = 1400, ...options }) {
    const send = (packet) => {
      writePayloadChecksum(packet);
      const bytes = Buffer.from(packet.bytes.subarray(packet.start, packet.end));
      this.pool.release(packet);
      transmit(bytes);
    };
    const prepare = (...args) => (this.isOutOfBuffers ? undefined : this.prepare(...args));
    this.tcp = new Tcp({ ip: { mtu: () => mtu, prepare, send }, ...options });
  }

  prepare({ local, remote }, protocol, payloadBytes) {
    const packet = this.pool.take(40 + payloadBytes);
    const { bytes, start } = packet;
    const header =
      local.length === 4
        ? [0x45, 0, 0, 20, 0, 0, 0x40, 0, 64, protocol, 0, 0]
        : [0x60, 0, 0, 0, 0, 0, protocol, 64];
    bytes.set([...header, ...local, ...remote], start);
    packet.end = start + header.length + 2 * local.length;
    assert.equal(parseIp(packet), 'pass');
    packet.end += payloadBytes;
    finishHeader(packet);
    return packet;
  }

  receive(bytes) {
    const packet = this.pool.copyOf(bytes);
    if (parseIp(packet) === 'pass' && packet.protocol === 6) this.tcp.input(packet);
    this.pool.release(packet);
  }
}

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** A `TcpHandler` that writes `data`, then ends unless told to stay open, and reads unless paused. */
export class Talker {
  isOpen = false;
  isClosed = false;
  isPaused = false;
  readBytes = 0;
  writtenBytes = 0;
  #hash = createHash('sha256');

  constructor(data = Buffer.alloc(0), { staysOpen = false } = {}) {
    Object.assign(this, { data, staysOpen });
  }

  get digest() {
    return this.#hash.copy().digest('hex');
  }

  /** As the answer to a listener's `accept`. */
  take(connection) {
    this.connection = connection;
    this.onOpen();
    return this;
  }

  onOpen() {
    this.isOpen = true;
    this.onWritable();
  }

  onReadable() {
    for (let data; !this.isPaused && (data = this.connection.read());) {
      this.#hash.update(data);
      this.readBytes += data.length;
    }
  }

  onWritable() {
    this.writtenBytes += this.connection.write(this.data.subarray(this.writtenBytes));
    if (this.writtenBytes === this.data.length && !this.staysOpen) this.connection.end();
  }

  onClose(code) {
    assert(!this.isClosed, 'closed twice');
    Object.assign(this, { isClosed: true, code });
  }

  resume() {
    this.isPaused = false;
    this.onReadable();
  }
}

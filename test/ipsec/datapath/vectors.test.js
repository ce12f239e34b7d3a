// The packets of RFC 3602 §4 and RFC 7634 appendix A, on SAs without a child, as traces use them.
import t from 'tap';
import { findCipher } from '#ipsec/algorithms.js';
import { espOutput } from '#ipsec/datapath/esp.js';
import { Inbound } from '#ipsec/datapath/inbound.js';
import { EngineContext } from '#ipsec/datapath/pipeline.js';
import { Sa } from '#ipsec/sad/sa.js';
import { readJsonVectors } from '../../support/vectors.js';
import { hex, parse } from '../support/packets.js';
import { Rig } from '../support/rig.js';

const KEYWORDS = { 'aes-128-cbc': 'aes128', 'chacha20-poly1305': 'chacha20poly1305' };

function paramsOf({ cipher, keymat, wire }) {
  const spi = parse(hex(wire)).payload.readUInt32BE(0);
  return { protocol: 'esp', spi, cipher: findCipher(KEYWORDS[cipher]), key: hex(keymat) };
}

function decrypt(rig, vector) {
  let result;
  const inbound = new Inbound(new EngineContext(rig.context), {
    findSa: () => sa,
    authenticated: () => {},
    endsTunnel: () => vector.mode === 'tunnel',
    review: () => 'pass',
    deliver: (packet) => (result = rig.copyOut(packet)),
  });
  const sa = new Sa(paramsOf(vector), inbound);
  inbound.input(rig.pool.copyOf(hex(vector.wire)));
  rig.framework.flush();
  return result;
}

/** With the vector's sequence number and IV. Returns the ESP header and all that follows. */
function encrypt(rig, vector) {
  let result;
  const context = new EngineContext(rig.context);
  const processDone = (packet) => {
    result = rig.copyOut(packet);
    return 'taken';
  };
  const sa = new Sa(paramsOf(vector), { context, processDone });
  const esp = parse(hex(vector.wire)).payload;
  const ivWords = [8, 12, 16, 20].map((at) => esp.readInt32BE(at));
  sa.sequenceLow = esp.readUInt32BE(4) - 1;
  [sa.ivHigh, sa.ivLow] = [ivWords[0], ivWords[1] - 1];
  context.random.nextWord = () => ivWords.shift();

  const plain = hex(vector.plain);
  const { protocol, payload } =
    vector.mode === 'tunnel' ? { protocol: 4, payload: plain } : parse(plain);
  const packet = rig.pool.copyOf(payload);
  Object.assign(packet, { protocol, payloadStart: packet.start, headerBytes: 0 }).cross(sa);
  espOutput(packet, sa);
  rig.framework.flush();
  return result;
}

t.test('published ESP packets, byte for byte in both directions', async (t) => {
  const rig = new Rig(t);
  const vectors = readJsonVectors('esp-packets.json');
  t.ok(vectors.length >= 3);
  for (const vector of vectors) {
    t.strictSame(decrypt(rig, vector), hex(vector.plain), `${vector.source}, inbound`);
    t.strictSame(encrypt(rig, vector), parse(hex(vector.wire)).payload, 'outbound');
  }
});

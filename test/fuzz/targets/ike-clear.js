// What anyone can send to IKE: a datagram that arrives just before one of the real ones.
import { IKE_PORT } from '#ipsec/ip/protocols.js';
import { converse, SCENARIOS } from '../support/conversation.js';
import { pick, prefixed } from '../support/input.js';

const MOMENTS = 6;
const LENGTH_OFFSET = 24;
const MARKER_BYTES = 4;

export function seeds() {
  return SCENARIOS.flatMap((scenario, number) => {
    const sent = [];
    const record = ({ bytes }) => (sent.push(prefixed([number, sent.length, 0], bytes)), [10]);
    converse(scenario, (world) => (world.fate = record));
    return sent.slice(0, MOMENTS);
  });
}

export function fuzz(input) {
  const [scenario, moment = 0, flags] = input;
  const bytes = Buffer.from(input.subarray(3));
  let count = 0;
  const intrude = (world, { local, remote }) => {
    const start = remote.port === IKE_PORT ? 0 : MARKER_BYTES;
    if (!(flags & 1) && bytes.length >= start + LENGTH_OFFSET + 4) {
      bytes.writeUInt32BE(bytes.length - start, start + LENGTH_OFFSET);
    }
    const { ike } = world.sites.get(remote.address);
    world.after(5, () => ike.receive({ bytes, local: remote, remote: local }));
  };
  const prepare = (world) => {
    world.fate = (datagram) => {
      if (count++ === moment % MOMENTS) intrude(world, datagram);
      return [10];
    };
  };
  converse(pick(SCENARIOS, scenario), prepare, () => count > moment % MOMENTS);
}

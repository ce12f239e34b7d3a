// A device in a packet thread's memory, which answers each IPv4 echo request.
const ECHO_REQUEST = 8;

export function attachDevice({ options: { engine, pool } }) {
  const requests = [];
  const answer = (request) => {
    const packet = Buffer.from(request.bytes.subarray(request.start, request.end));
    pool.release(request);
    if (packet[9] !== 1 || packet[20] !== ECHO_REQUEST) return;
    const [from, to] = [12, 16].map((at) => packet.readUInt32BE(at));
    packet.writeUInt32BE(to, 12);
    packet.writeUInt32BE(from, 16);
    packet[20] = 0;
    const sum = packet.readUInt16BE(22) + (ECHO_REQUEST << 8);
    packet.writeUInt16BE((sum + (sum >> 16)) & 0xffff, 22);
    engine.output(pool.copyOf(packet));
  };
  const flush = () => requests.splice(0).forEach(answer);
  return {
    outbox: { isListed: false, add: (packet) => requests.push(packet), flush },
    detach() {},
  };
}

import { fileURLToPath } from 'node:url';

const STREAM = fileURLToPath(new URL('programs/stream.js', import.meta.url));
const ECHO = fileURLToPath(new URL('programs/echo.py', import.meta.url));

/** Options of `ping`. The interval is longer than the wait, so it sends exactly one request. */
export const ONCE = { args: ['-i', 60] };

/**
 * Pings until `count` answers came or `seconds` have passed: use `seconds: 1` to show silence.
 * Returns `{ sent, received, averageMs, output }`. `args` are further arguments of ping.
 * It sends on while it waits, so slow answers can take both numbers past `count`.
 */
export async function ping(node, address, { count = 1, seconds = 15, size = 56, args = [] } = {}) {
  const options = ['-n', '-c', count, '-w', seconds, '-s', size, '-i', 0.05, ...args];
  const { stdout, stderr } = await node.attempt(['ping', ...options, address]);
  const output = stdout + stderr;
  const totals = output.match(/(\d+) packets transmitted, (\d+) received/);
  if (!totals && !/ping: connect:/.test(output)) throw new Error(`ping could not run: ${output}`);
  return {
    sent: Number(totals?.[1] ?? 0),
    received: Number(totals?.[2] ?? 0),
    averageMs: Number(output.match(/ = [\d.]+\/([\d.]+)\//)?.[1]),
    output,
  };
}

/** Whether a ping is answered. Takes the options of `ping`. */
export async function reaches(node, address, options) {
  return (await ping(node, address, options)).received > 0;
}

/**
 * Sends one echo request of each of `lengths`, which count the IP header, and returns the first
 * that were not answered. Unlike ping's, its payload cannot be compressed.
 */
export async function unanswered(node, address, lengths, { mayFragment = false } = {}) {
  const mode = mayFragment ? 'fragment' : 'whole';
  return JSON.parse(await node.run(['python3', ECHO, address, mode, ...lengths]));
}

/**
 * Sends random bytes over TCP from one node to `address` on another, in writes whose sizes cycle
 * through `writeSizes`. Returns `{ sent, received }`, each `{ bytes, sha256 }`.
 */
export async function transfer(
  from,
  to,
  address,
  { bytes = 1e6, writeSizes = [65536], listenOn = address } = {},
) {
  const receiver = to.spawn([process.execPath, STREAM, 'receive', listenOn]);
  const [, port] = await receiver.waitFor(/port (\d+)\n/);
  const sent = await from.run([process.execPath, STREAM, 'send', address, port, bytes, writeSizes]);
  return { sent: JSON.parse(sent), received: JSON.parse(await receiver.succeeded()) };
}

/** Runs iperf3 from one node to `address` on another, and returns the client's JSON report. */
export async function iperf3(from, to, address, args = ['--time', 1], { port = 5201 } = {}) {
  const server = to.spawn(['iperf3', '--server', '--one-off', '--forceflush', '--port', port]);
  try {
    await server.waitFor(/Server listening/);
    const client = ['--client', address, '--port', port, '--connect-timeout', 15_000, '--json'];
    const report = JSON.parse(await from.run(['iperf3', ...client, ...args]));
    if (report.error) throw new Error(`iperf3 to ${address}: ${report.error}`);
    return report;
  } finally {
    await server.kill();
  }
}

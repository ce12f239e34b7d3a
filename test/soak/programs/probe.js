// Loaded into a gateway with --import. SIGUSR2 makes it read by how much to shift this process's
// calendar from $SOAK_PROBE.shift, and write what memory survives a collection to $SOAK_PROBE.
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { BroadcastChannel, isMainThread, workerData } from 'node:worker_threads';

const file = process.env.SOAK_PROBE;
const RealDate = Date;
let shiftMs = 0;

globalThis.Date = class extends RealDate {
  constructor(...args) {
    super(...(args.length > 0 ? args : [Date.now()]));
  }

  static now() {
    return RealDate.now() + shiftMs;
  }
};

function weighHeap() {
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

function inControlThread(channel) {
  let [threads, packetHeaps] = [0, []];
  process.on('SIGUSR2', () => {
    shiftMs = Number(readFileSync(`${file}.shift`, 'utf8'));
    packetHeaps = [];
    channel.postMessage('weigh');
  });
  channel.onmessage = ({ data }) => {
    if (data === 'started') return void threads++;
    if (packetHeaps.push(data) < threads) return;
    const weights = { heap: weighHeap(), packetHeaps, rss: process.memoryUsage.rss() };
    writeFileSync(`${file}.new`, JSON.stringify(weights));
    renameSync(`${file}.new`, file);
  };
}

function inPacketThread(channel) {
  channel.onmessage = ({ data }) => data === 'weigh' && channel.postMessage(weighHeap());
  channel.postMessage('started');
}

const channel = new BroadcastChannel('probe');
if (isMainThread) inControlThread(channel);
else if (workerData?.deviceModule) inPacketThread(channel);
channel.unref();

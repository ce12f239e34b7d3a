import { fileURLToPath } from 'node:url';

export const program = (name) => fileURLToPath(new URL(name, import.meta.url));

/** Runs a dataplane without an engine on a node, and gathers what it reports. */
export class BareDataplane {
  packets = [];
  mtus = [];
  warnings = [];

  constructor(node) {
    const command = [process.execPath, program('bare-dataplane.js')];
    this.process = node.spawn(command, { interactive: true });
  }

  /** Sends the packets as one batch, and brings this object up to date. */
  async send(batch = []) {
    const child = this.process;
    child.stdout = '';
    child.stdin.write(`${JSON.stringify(batch.map((packet) => packet.toString('hex')))}\n`);
    await child.until('answering', () => child.stdout.endsWith('\n'));
    const { packets, mtus, warnings, drops, leaked } = JSON.parse(child.stdout);
    if (leaked !== 0) throw new Error(`${leaked} packets were not released`);
    this.packets.push(...packets.map((hex) => Buffer.from(hex, 'hex')));
    this.mtus.push(...mtus);
    this.warnings.push(...warnings);
    this.drops = drops;
  }

  /** Waits for `count` entries in a list, and empties it. */
  async take(list, count) {
    await this.process.until(`${count} ${list}`, async () => {
      await this.send();
      return this[list].length >= count;
    });
    return this[list].splice(0);
  }
}

/** The sum of the kernel's counters whose names, as nstat has them, match. */
export async function kernelCount(node, pattern) {
  const { kernel } = JSON.parse(await node.run(['nstat', '-asjz']));
  const names = Object.keys(kernel).filter((name) => pattern.test(name));
  if (names.length === 0) throw new Error(`no counter matches ${pattern}`);
  return names.reduce((total, name) => total + kernel[name], 0);
}

// Freeing a session leaves its keys nowhere in the process, the crypto library's memory included.
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync, readSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';

const SESSIONS = [
  ['aes-256-gcm', '', 12, 16],
  ['chacha20-poly1305', '', 12, 16],
  ['aes-256-cbc', 'sha256', 16, 16],
];

/** The names of the writable mappings that hold any 16 aligned bytes of `keys`. */
function positionsOf(pid, keys) {
  const pieces = [0, 16, 32, 48].map((start) => keys.subarray(start, start + 16));
  const maps = readFileSync(`/proc/${pid}/maps`, 'utf8');
  const memory = openSync(`/proc/${pid}/mem`);
  const places = [...maps.matchAll(/^(\w+)-(\w+) rw.*/gm)].flatMap(([line, from, to]) => {
    const [start, end] = [from, to].map((address) => BigInt(`0x${address}`));
    const bytes = Buffer.alloc(Number(end - start));
    readSync(memory, bytes, { position: start });
    return pieces.some((piece) => bytes.includes(piece)) ? [line] : [];
  });
  closeSync(memory);
  return places;
}

for (const addon of ['openssl', ...(process.arch === 'x64' ? ['ipsec-mb'] : [])]) {
  for (const session of SESSIONS) {
    t.test(`${addon} wipes the keys of ${session[0]}`, async (t) => {
      const args = [join(import.meta.dirname, 'key-holder.js'), addon, JSON.stringify(session)];
      const holder = spawn(process.execPath, args, { stdio: ['pipe', 'pipe', 'inherit'], env: {} });
      t.teardown(() => holder.kill());
      const step = async (bytes) => {
        holder.stdin.write(bytes);
        return String(await once(holder.stdout, 'data')).trim();
      };
      const keys = randomBytes(64);
      t.equal(await step(keys), 'ok');
      t.notSame(positionsOf(holder.pid, keys), [], 'they can be found while in use');
      t.equal(await step('.'), 'freed');
      t.same(positionsOf(holder.pid, keys), []);
    });
  }
}

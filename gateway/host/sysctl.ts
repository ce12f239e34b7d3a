// The kernel settings that a gateway depends on.
import { open, readFile, writeFile } from 'node:fs/promises';
import { codeOf } from '../failure.js';
import { isOurs } from './devices.js';
import { readLinks } from './facts.js';

export const FORWARDING = {
  4: 'net/ipv4/ip_forward',
  6: 'net/ipv6/conf/all/forwarding',
} as const;

const AcceptRa = { UnlessForwarding: 1, Always: 2 } as const;

/** Settings are named by their path. Undefined if this kernel has no such setting. */
export function readSysctl(path: string): Promise<number | undefined> {
  return readFile(`/proc/sys/${path}`, 'utf8').then(Number, () => undefined);
}

/** By opening it, since access(2) ignores the capabilities of a user who is not root. */
export function canWriteSysctl(path: string): Promise<boolean> {
  return open(`/proc/sys/${path}`, 'r+').then(
    (file) => file.close().then(() => true),
    () => false,
  );
}

/** Leaves a read-only setting as it is: the preflight checks say where that matters. */
export async function enableSysctl(path: string): Promise<void> {
  if ((await readSysctl(path)) !== 0 || !(await canWriteSysctl(path))) return;
  if (path === FORWARDING[6]) await keepAcceptingAdvertisements();
  await writeFile(`/proc/sys/${path}`, '1');
}

/**
 * Once it forwards, the kernel deletes the default routes that router advertisements gave it, and
 * takes no more, except on devices that say otherwise. A tunnel's peer gets no such say.
 */
async function keepAcceptingAdvertisements(): Promise<void> {
  for (const link of await readLinks()) {
    const folder = `net/ipv6/conf/${link.ifname}`;
    const accepts =
      (await readSysctl(`${folder}/accept_ra`)) === AcceptRa.UnlessForwarding &&
      (await readSysctl(`${folder}/forwarding`)) === 0;
    if (!accepts || isOurs(link)) continue;
    await writeFile(`/proc/sys/${folder}/accept_ra`, `${AcceptRa.Always}`).catch((error) => {
      // A container's device may have gone meanwhile.
      if (codeOf(error) !== 'ENOENT') throw error;
    });
  }
}

/** As the sysctl command spells it, where dots and slashes change places. */
export function sysctlName(path: string): string {
  return path.replace(/[./]/g, (separator) => (separator === '/' ? '.' : '/'));
}

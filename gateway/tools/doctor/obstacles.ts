// Other programs' routing rules and NAT, and what the guard of a running gateway is dropping.
import { ask } from '../../daemon/control/client.js';
import { findLockHolder } from '../../daemon/control/lock.js';
import { describeFlow } from '../../daemon/host-status.js';
import type { GatewayStatus } from '../../daemon/status.js';
import { findObstacles } from '../../host/observer.js';
import type { HostSetup } from '../../host/setup.js';
import { ok } from './finding.js';
import type { Finding } from './finding.js';

/** Without a setup it goes by the tunnels of the gateway that runs here. */
export async function checkObstacles(setup?: HostSetup): Promise<Finding[]> {
  const socket = await findLockHolder();
  const status = socket === undefined ? undefined : await ask(socket, { command: 'status' });
  if (!setup && !status) return [ok('not checked, which takes -c or a running gateway')];
  const obstacles = setup
    ? (await findObstacles(() => setup)).map((one) => ({ ...one, certain: one.isCertain }))
    : (status?.obstacles ?? []);
  const isBlamed = (problem: string): boolean =>
    status?.tunnels.some(({ reason }) => reason?.includes(problem)) ?? false;
  const findings = [
    ...obstacles.map(({ certain, problem, fix }): Finding => {
      return { level: certain || isBlamed(problem) ? 'problem' : 'warning', text: problem, fix };
    }),
    ...(status ? checkDrops(status) : []),
  ];
  return findings.length > 0 ? findings : [ok('no routing rule or NAT takes tunnel traffic')];
}

/** A gateway of the first release tells nothing of its guard. */
function checkDrops({ guard }: Partial<GatewayStatus>): Finding[] {
  const leak = guard?.samples.find(({ reason }) => reason === 'cleartext_out');
  if (leak === undefined) return [];
  const text = `in the last minute the guard has dropped ${describeFlow(leak)}`;
  const fix = `run "espgate explain ${leak.source} ${leak.destination}", and see whether the sender is bound to that device`;
  return [{ level: 'warning', text, fix }];
}

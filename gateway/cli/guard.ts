import { Failure } from '../failure.js';
import { listGuards } from '../host/apply.js';
import { isGatewayRunning, raiseFirstGuard } from '../host/first-guard.js';
import { readConfigFile } from './config-file.js';

export async function guard(options: { config?: string }): Promise<void> {
  const { config } = readConfigFile(options.config);
  if (!(await isGatewayRunning())) {
    await raiseFirstGuard(config);
    console.log('The guard stands: protected traffic is dropped until the gateway runs.');
  } else if ((await listGuards()).length > 0) {
    console.log('A gateway is running, and keeps its own guard. "espgate reload" changes it.');
  } else {
    throw new Failure('a gateway is running, but has no guard; see its log');
  }
}

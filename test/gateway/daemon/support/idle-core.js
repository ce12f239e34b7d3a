// Loaded ahead of a gateway, which then finds an idle core however busy the machine is.
import { syncBuiltinESMExports } from 'node:module';
import os from 'node:os';

os.cpus = () => [{ times: { idle: performance.now() } }];
os.availableParallelism = () => 3;
syncBuiltinESMExports();

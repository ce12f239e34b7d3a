// apply-plan.js FILE: applies the setups in FILE to this namespace, each as a change to the one
// before. One may list `nameServers`, `name` the device of the policies, and run a script `before`.
import { execSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { applyPlan } from '#gateway/host/apply.js';
import { readHostFacts } from '#gateway/host/facts.js';
import { planHost } from '#gateway/host/plan.js';
import { hostSetup } from '../../../support/host-setup.js';

let applied;
for (const step of JSON.parse(readFileSync(process.argv[2], 'utf8'))) {
  const { nameServers = [], name, before, ...written } = step;
  const setup = hostSetup(written);
  if (name) setup.interfaces[0].name = name;
  if (before) execSync(before);
  const plan = planHost(setup, { ...(await readHostFacts(setup)), nameServers });
  applied = await applyPlan(plan, undefined, applied);
}

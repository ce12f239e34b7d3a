// follow-routes.js SCRIPT...: runs each script, and prints as JSON what the followed routes into
// 10.0.0.0/8 and fd00::/16 then are, beside what `ip` lists.
import { execSync } from 'node:child_process';
import { followHostFacts, readLinks } from '#gateway/host/facts.js';
import { MainTable } from '#gateway/host/routing/main-table.js';
import { parsePrefix } from '#ipsec/spd/ranges.js';
import { formatSelector } from '#ipsec/spd/selector.js';

const WATCHED = ['10.0.0.0/8', 'fd00::/16'];

function listedRoutes() {
  return WATCHED.flatMap((root, index) =>
    JSON.parse(execSync(`ip -json -${4 + 2 * index} route show root ${root}`))
      .filter(({ type }) => type === undefined)
      .flatMap(({ dst, dev, nexthops = [{ dev }] }) => nexthops.map((hop) => `${dst} ${hop.dev}`)),
  );
}

const table = new MainTable();
const steps = [];
for (const script of process.argv.slice(2)) {
  execSync(script);
  const hasNews = table.hasNews();
  const { routes } = await followHostFacts(table, WATCHED.map(parsePrefix), readLinks);
  const followed = routes.map(({ range, device }) => `${formatSelector(range)} ${device}`);
  steps.push({
    hasNews,
    dumps: table.dumps,
    followed: followed.sort(),
    listed: listedRoutes().sort(),
  });
}
table.close();
console.log(JSON.stringify(steps));

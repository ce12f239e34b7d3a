// Reads TAP and prints a line per file, every failure and skip, and the totals of assertions.
// The arguments name checks that failed earlier in the run.
import { Parser } from 'tap-parser';
import { stringify } from 'yaml';

const SUMMARY_COLUMNS = 400;

const totals = { passed: 0, failed: 0, skipped: 0 };
/** Said again at the end, where the logs in their details cannot bury them. */
const summaries = [];

function fail(title, details = '') {
  totals.failed++;
  summaries.push(`failed: ${title.slice(0, SUMMARY_COLUMNS)}`);
  console.log(`FAIL ${title}\n${details.replace(/^(?=.)/gm, '     ')}`.trimEnd());
}

function count(point, title, failedInside) {
  const excuse = point.skip || point.todo;
  if (excuse === 'no tests found') {
    fail(title, 'it ran no test');
  } else if (excuse) {
    totals.skipped++;
    console.log(`skip ${title}${excuse === true ? '' : `: ${excuse}`}`);
  } else if (point.ok) {
    if (!point.closingTestPoint) totals.passed++;
  } else if (!failedInside) {
    // This includes a file that crashed, or ended early, after assertions that all passed.
    fail(title, point.diag ? stringify(point.diag, { lineWidth: 0 }) : '');
  }
}

function follow(parser, path) {
  let failedBefore = totals.failed;
  parser.on('child', (child) => follow(child, () => [...path(), child.name]));
  parser.on('assert', (point) => {
    count(point, [...path(), point.name].join(' > '), totals.failed > failedBefore);
    failedBefore = totals.failed;
  });
}

const parser = new Parser();
follow(parser, () => []);
parser.on('assert', ({ ok, skip, name, time }) => {
  if (ok && !skip) console.log(`ok   ${name} (${(time / 1000).toFixed(1)} s)`);
});
parser.on('complete', ({ ok }) => {
  if (totals.failed === 0 && !(ok && totals.passed > 0)) fail('the test run is incomplete');
  for (const check of process.argv.slice(2)) fail(check);
  for (const summary of summaries) console.log(summary);
  const { passed, failed, skipped } = totals;
  console.log(`${passed} passed, ${failed} failed${skipped ? `, ${skipped} skipped` : ''}`);
  process.exitCode = failed ? 1 : 0;
});
process.stdin.pipe(parser);

import t from 'tap';
import { plotReport } from './plot.js';
import { buildReport, formatReport } from './report.js';

/** A report of one measurement, from each contender's samples. */
function reportOf(name, samples) {
  const contenders = Object.keys(samples).map((each) => ({ name: each, description: '' }));
  const rounds = (values) => values.map((value) => ({ version: '1', values: { [name]: value } }));
  const trials = Object.fromEntries(contenders.map((c) => [c.name, rounds(samples[c.name])]));
  return buildReport({ contenders, measurements: [{ name, title: name, digits: 0 }] }, trials);
}

t.test('a target compares medians, and only of contenders that ran', async (t) => {
  const report = reportOf('tcp', { espgate: [900, 3000, 1000], strongswan: [90, 110, 500, 20] });
  t.has(report.measurements[0].results, [
    { contender: 'espgate', median: 1000, min: 900, max: 3000 },
    { contender: 'strongswan', median: 100, min: 20, max: 500 },
  ]);
  t.equal(report.targets.length, 1);
  t.match(formatReport(report), /espgate +1000 +\(900 to 3000\)$/m);
  t.match(formatReport(report), /MISSED +10\.00 +at least 12 +tcp: espgate against strongswan$/);
});

t.test('the best peer has the most packets, or the shortest ping', async (t) => {
  const samples = { espgate: [6], strongswan: [2], openvpn: [4] };
  t.has(reportOf('udp64', samples).targets, [{ value: 1.5, isMet: false }]);
  t.has(reportOf('ping', samples).targets, [{ value: 3, isMet: false }]);
  t.has(reportOf('memory', samples).targets, [{ value: 6, isMet: true }]);
});

t.test('bars are to scale, and there is none where a measurement does not apply', async (t) => {
  const samples = { espgate: [10], 'espgate-raw': [2], openvpn: [undefined] };
  const plot = plotReport(reportOf('collections', samples));
  t.same(
    [...plot.matchAll(/width="(\d+)" height="13"/g)].map(([, width]) => Number(width)),
    [250, 50],
  );
});

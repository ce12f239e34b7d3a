// Decides whether a replay has failed.
import { MAX_CARRIERS } from '../pcap/carriers.js';
import { counted, describeSa, VERDICT_REASONS } from './report.js';
import type { ReplayReport, ReplayVerdict, VerdictCounts } from './report.js';

/** The protocol itself asks for these drops. */
const INTENDED: readonly ReplayVerdict[] = ['dummy', 'ecn_congestion'];
/** On the way out, frames that were never meant to be protected, or have been. */
const UNREMARKABLE: readonly ReplayVerdict[] = ['ok', 'fragment', 'not_ip', 'unknown_link_type'];

type Results = Pick<ReplayReport, 'frames' | 'packets' | 'verdicts' | 'sas' | 'unknown' | 'ike'>;

export function entriesOf(counts: VerdictCounts): [ReplayVerdict, number][] {
  return Object.entries(counts) as [ReplayVerdict, number][];
}

/** `contents` describes the traffic that is not IPsec. */
export function inboundFailures(
  results: Results,
  strict: boolean,
  contents: () => string,
): string[] {
  const failures = results.sas.flatMap((sa) =>
    entriesOf(sa.dropped)
      .filter(([verdict]) => !INTENDED.includes(verdict))
      .map(([verdict, count]) => `${describeSa(sa)}: ${describeDrop(verdict, count)}`),
  );
  const hasUnknown = results.unknown.length > 0 || results.verdicts.unknown_spi !== undefined;
  if (strict && hasUnknown) failures.push('some packets have an unknown SPI');
  if (results.packets === 0 && !results.ike?.messages.length) {
    failures.push(`nothing was decrypted${whyNothing(results, contents)}`);
  }
  return failures;
}

export function outboundFailures({ packets, verdicts }: Results, strict: boolean): string[] {
  const failures = entriesOf(verdicts)
    .filter(([verdict]) => !UNREMARKABLE.includes(verdict) && (strict || verdict !== 'no_policy'))
    .map(([verdict, count]) => describeDrop(verdict, count));
  if (packets === 0) failures.push('nothing was protected');
  return failures;
}

function describeDrop(verdict: ReplayVerdict, count: number): string {
  return `${counted(count, 'packet')} failed: ${VERDICT_REASONS[verdict]}`;
}

function whyNothing({ frames, verdicts, sas, unknown }: Results, contents: () => string): string {
  if (sas.length > 0) return '';
  if (unknown.length > 0) return ': the keys are for none of the SPIs in the capture';
  if (verdicts.snap_length) return `: frames were ${VERDICT_REASONS.snap_length}`;
  if (verdicts.too_deep) return `: frames lie inside more than ${MAX_CARRIERS} tunnels`;
  if (verdicts.unknown_link_type) return `: ${VERDICT_REASONS.unknown_link_type}`;
  if (frames === 0) return ': the capture is empty';
  const held = contents();
  return `: the capture shows no ESP or AH${held && `; it holds ${held}`}`;
}

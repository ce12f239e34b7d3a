// What the kernel's route does not show: another program's rule, and what the guard has dropped.
import { describeFlow } from '../../daemon/host-status.js';
import { within } from '../../host/foreign/obstacle.js';
import type { Observation } from '../../host/observer.js';
import type { Explanation } from './explain.js';
import { endsOf } from './question.js';
import type { Question } from './question.js';

export function withObstacles(
  explanation: Explanation,
  question: Question,
  { obstacles, samples, isDropping }: Observation,
): Explanation {
  const { local, remote } = endsOf(question);
  const packet = { from: [local], to: [remote] };
  const met = obstacles.filter(({ takes }) => takes.some((one) => within(one, packet).length > 0));
  const leak = samples.find(
    ({ reason, source, destination, protocol }) =>
      isDropping &&
      reason === 'cleartext_out' &&
      source === question.source &&
      destination === question.destination &&
      protocol === (question.protocol ?? protocol),
  );
  const steps = [
    ...explanation.steps,
    ...(leak ? [['guard', `has just dropped ${describeFlow(leak)}`] as const] : []),
    ...met.flatMap(({ problem, fix }) => [['host', problem] as const, ['fix', fix] as const]),
  ];
  const { outcome } = explanation;
  if (met.some(({ code }) => code === 'foreign_nat')) {
    // Whether a packet that is routed elsewhere meets the rule, and then the guard, is not known.
    const reason = "another program's NAT keeps it from the tunnel";
    return { outcome: outcome === 'in clear' ? 'uncertain' : 'dropped', reason, steps };
  }
  if (outcome !== 'protected' || (met.length === 0 && !leak)) return { ...explanation, steps };
  return {
    outcome: 'uncertain',
    reason: `${explanation.reason}, unless the host sends it another way`,
    steps,
  };
}

// A key thread tries each group before its first real exchange in it. Two faulty ends would
// agree on a fixed secret, and nothing else would show it. Nor would anything show a verifier that
// accepts all, so the first signature that it accepts in each scheme is tried on other data too.
import type {
  GroupName,
  KeyKind,
  KeyOperation,
  KeyOutcome,
  KeyResult,
} from '../../../ocf/keys/operations.js';

type Perform = (operation: KeyOperation) => KeyOutcome;

export function withSelfTest(perform: Perform): Perform {
  const problems = new Map<GroupName, string | undefined>();
  const provenSchemes = new Set<string>();
  return (operation) => {
    if (operation.kind === 'verify') return verify(operation, perform, provenSchemes);
    if (!('group' in operation)) return perform(operation);
    const { group } = operation;
    if (!problems.has(group)) problems.set(group, problemWith(group, perform));
    const problem = problems.get(group);
    if (problem === undefined) return perform(operation);
    return { status: 'EIO', message: `software failed its self-test for ${group}: ${problem}` };
  };
}

function verify(
  operation: KeyOperation<'verify'>,
  perform: Perform,
  provenSchemes: Set<string>,
): KeyOutcome {
  const accepts = (outcome: KeyOutcome): boolean =>
    outcome.status === 'ok' && 'isValid' in outcome.result && outcome.result.isValid;
  const outcome = perform(operation);
  if (!accepts(outcome)) return outcome;
  const scheme = [operation.scheme.algorithm, operation.scheme.hash ?? []].flat().join(' with ');
  if (!provenSchemes.has(scheme)) {
    const data = operation.data.length === 0 ? Uint8Array.of(0) : operation.data.subarray(1);
    const forged = perform({ ...operation, data });
    // A failure is not remembered, or one peer's degenerate key could shut the scheme off for all.
    if (!accepts(forged)) provenSchemes.add(scheme);
  }
  if (provenSchemes.has(scheme)) return outcome;
  const message = `software failed its self-test for ${scheme}: it accepts a forged signature`;
  return { status: 'EIO', message };
}

function problemWith(group: GroupName, perform: Perform): string | undefined {
  function resultOf<Kind extends KeyKind>(
    operation: KeyOperation & { kind: Kind },
  ): KeyResult<Kind> {
    const outcome = perform(operation);
    if (outcome.status !== 'ok') throw new Error(outcome.message);
    return outcome.result;
  }
  try {
    const { publicValue, secret } = resultOf({ kind: 'exchange-start', group });
    const answer = (): KeyResult<'exchange-answer'> =>
      resultOf({ kind: 'exchange-answer', group, peerValue: publicValue });
    const { publicValue: peerValue, shared } = answer();
    const finished = resultOf({ kind: 'exchange-finish', group, secret, peerValue });
    if (Buffer.compare(finished.shared, shared) !== 0) return 'the two ends do not agree';
    if (Buffer.compare(answer().shared, shared) === 0) return 'two exchanges give the same secret';
  } catch (error) {
    return (error as Error).message;
  }
  return undefined;
}

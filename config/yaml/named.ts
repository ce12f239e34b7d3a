// Mappings whose keys are names that people choose: `tunnels` and `children`.
import { Refusal } from '../diagnostic.js';
import type { Report } from '../diagnostic.js';
import { parseName } from '../values/scalars.js';
import type { Node } from './tree.js';

export interface Named {
  readonly name: string;
  readonly node: Node;
}

const PLURAL = { tunnel: 'tunnels', child: 'children' } as const;

export function namedEntries(parent: Node, kind: keyof typeof PLURAL, report: Report): Named[] {
  if (parent.value === '') return [];
  if (!(parent.value instanceof Map)) {
    const fix = `write each ${kind} as "NAME:" with its keys indented below, and no "-"`;
    return report.mistake(parent, { problem: `this must map names to ${PLURAL[kind]}`, fix }) ?? [];
  }
  return [...parent.value].flatMap(([name, node]) => {
    const unnamed = { ...node, at: parent.at };
    if (!(node.value instanceof Map)) {
      const fix = 'write "NAME:" with its keys indented below it';
      return report.mistake(unnamed, { problem: `this is not a ${kind}`, fix }) ?? [];
    }
    const checked = parseName(name);
    if (checked instanceof Refusal) report.mistake(unnamed, checked);
    return {
      name,
      node: { ...node, at: `${parent.at}.${checked instanceof Refusal ? '?' : name}` },
    };
  });
}

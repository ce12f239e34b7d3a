// Gathers the tunnels of a file and of all that it includes.
import { realpathSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { describePlace, Refusal } from '../diagnostic.js';
import type { Place, Report } from '../diagnostic.js';
import {
  MAX_EXPANDED_CHARACTERS,
  MAX_FILE_BYTES,
  MAX_INCLUDE_DEPTH,
  MAX_INCLUDED_PATHS,
  MAX_TUNNELS,
} from '../limits.js';
import { FILE, INCLUDED_FILE } from '../schema.js';
import { pathFrom, readNamedFile } from '../values/secret.js';
import { expandGlob, hasWildcard } from './glob.js';
import { namedEntries, Section } from './section.js';
import { readTree } from './tree.js';
import type { Expansion, Node } from './tree.js';

type File = Section<typeof FILE> | Section<typeof INCLUDED_FILE>;

const TOO_DEEP = new Refusal(
  `includes are nested more than ${MAX_INCLUDE_DEPTH} deep`,
  'include the files from the main one',
);
const TOO_MUCH = new Refusal(
  `includes come to over ${MAX_INCLUDED_PATHS} files or ${MAX_EXPANDED_CHARACTERS} characters`,
  'include less',
);
const TOO_MANY = new Refusal(
  `there are more than ${MAX_TUNNELS} tunnels`,
  'share them out among gateways',
);

/** By name. A file's own tunnels come before those that it includes. */
export function gatherTunnels(file: File, expansion: Expansion): ReadonlyMap<string, Node> {
  const gatherer = new Gatherer(file.report, expansion);
  gatherer.isNew(file.node.file);
  gatherer.gather(file, 0);
  return gatherer.tunnels;
}

class Gatherer {
  readonly tunnels = new Map<string, Node>();
  private readonly files = new Set<string>();
  private pathCount = 0;

  constructor(
    private readonly report: Report,
    private readonly expansion: Expansion,
  ) {}

  gather(file: File, depth: number): void {
    const section = file as Section<typeof INCLUDED_FILE>;
    const tunnels = section.child('tunnels');
    if (tunnels) this.add(tunnels);
    const place = section.place('include');
    for (const pattern of section.get('include') ?? []) {
      if (depth === MAX_INCLUDE_DEPTH) return this.report.mistake(place, TOO_DEEP);
      if (this.isExhausted) return this.report.mistake(place, TOO_MUCH);
      for (const path of this.pathsOf(pattern, place)) {
        if (this.isExhausted) return this.report.mistake(place, TOO_MUCH);
        this.pathCount += 1;
        if (this.isNew(path)) this.include(path, depth + 1);
      }
    }
  }

  /** A file counts once, so `*.yaml` may match the file that says so. */
  isNew(path: string): boolean {
    const { size } = this.files;
    return this.files.add(realPathOf(path)).size > size;
  }

  private get isExhausted(): boolean {
    return (
      this.pathCount >= MAX_INCLUDED_PATHS || this.expansion.characters > MAX_EXPANDED_CHARACTERS
    );
  }

  private pathsOf(pattern: string, place: Place): string[] {
    if (!hasWildcard(pattern)) {
      const path = pathFrom(place, pattern);
      const file = readNamedFile(path, pattern, MAX_FILE_BYTES);
      return file instanceof Refusal ? (this.report.mistake(place, file) ?? []) : [path];
    }
    const paths = expandGlob(resolve(dirname(place.file)), pattern, MAX_INCLUDED_PATHS);
    if (paths instanceof Refusal) return this.report.mistake(place, paths) ?? [];
    if (paths.length === 0)
      this.report.warn(place, { problem: 'a pattern matches no file', fix: 'check its path' });
    return paths;
  }

  private include(path: string, depth: number): void {
    const root = readTree(path, this.report, this.expansion);
    if (!root) return;
    const keys = root.value instanceof Map ? [...root.value.keys()] : [];
    if (keys.some((key) => Object.hasOwn(FILE.shape, key.toLowerCase()))) {
      this.gather(new Section(INCLUDED_FILE, root, this.report), depth);
    } else {
      this.add({ ...root, at: 'tunnels' });
    }
  }

  private add(tunnels: Node): void {
    for (const { name, node } of namedEntries(tunnels, 'tunnel', this.report)) {
      if (this.tunnels.size === MAX_TUNNELS) return this.report.mistake(tunnels, TOO_MANY);
      const earlier = this.tunnels.get(name);
      if (!earlier) this.tunnels.set(name, node);
      else
        this.report.mistake(node, {
          problem: `this name is taken by ${describePlace(earlier)}`,
          fix: 'rename one',
        });
    }
  }
}

function realPathOf(path: string): string {
  try {
    return realpathSync.native(path);
  } catch {
    // Reading it will say what is wrong.
    return path;
  }
}

// Paths with the wildcards `*` and `?`. Node 20 has no `fs.glob`.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Refusal } from '../diagnostic.js';

export function hasWildcard(pattern: string): boolean {
  return /[*?]/.test(pattern);
}

/** The paths that exist, sorted. Wildcards in the name of `directory` are not taken as such. */
export function expandGlob(
  directory: string,
  pattern: string,
  maxPaths: number,
): string[] | Refusal {
  let paths = [pattern.startsWith('/') ? '/' : directory];
  for (const segment of pattern.split('/')) {
    const found: string[] = [];
    for (const path of paths) {
      const names = hasWildcard(segment) ? namesIn(path, segment) : [segment];
      if (names instanceof Refusal) return names;
      for (const name of names) found.push(join(path, name));
      if (found.length > maxPaths)
        return new Refusal(`this matches over ${maxPaths} paths`, 'narrow it');
    }
    paths = found;
  }
  // What a wildcard found does exist, if only as a broken link, which must not pass in silence.
  return /[*?][^/]*$/.test(pattern) ? paths : paths.filter((path) => existsSync(path));
}

/** As in a shell, a wildcard passes over hidden files, such as an editor's. */
function namesIn(directory: string, segment: string): string[] | Refusal {
  try {
    return readdirSync(directory)
      .filter(
        (name) => (segment.startsWith('.') || !name.startsWith('.')) && matches(segment, name),
      )
      .sort();
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'ENOENT' || code === 'ENOTDIR') return [];
    return new Refusal(
      `a directory of this path cannot be listed (${code})`,
      'check its owner and mode',
    );
  }
}

/** Goes back only to the last `*`, where a regular expression could take exponential time. */
function matches(pattern: string, name: string): boolean {
  let inPattern = 0;
  let star = -1;
  let afterStar = 0;
  for (let inName = 0; inName < name.length;) {
    if (pattern[inPattern] === '*') {
      star = inPattern++;
      afterStar = inName;
    } else if (pattern[inPattern] === '?' || pattern[inPattern] === name[inName]) {
      inPattern++;
      inName++;
    } else {
      if (star < 0) return false;
      inPattern = star + 1;
      inName = ++afterStar;
    }
  }
  return /^\**$/.test(pattern.slice(inPattern));
}

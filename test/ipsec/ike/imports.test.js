// Lint keeps the folders of ipsec/ike/ in order. This does the same for the files within them.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import ts from 'typescript';

const ROOT = join(import.meta.dirname, '../../../ipsec/ike');

/** Relative to ROOT, with the imports of types. */
function importsOf(file) {
  const { importedFiles } = ts.preProcessFile(readFileSync(join(ROOT, file), 'utf8'));
  return importedFiles.map(({ fileName }) => join(dirname(file), fileName.replace(/js$/, 'ts')));
}

t.test('no file of IKE imports itself, by however long a way', async (t) => {
  const files = readdirSync(ROOT, { recursive: true }).filter((name) => name.endsWith('.ts'));
  const left = new Map(files.map((file) => [file, importsOf(file)]));
  t.ok(left.get('ike.ts').includes('connections/connection.ts'), 'imports are found');
  const nextLeaf = () => [...left].find(([, imports]) => !imports.some((each) => left.has(each)));
  for (let leaf = nextLeaf(); leaf; leaf = nextLeaf()) left.delete(leaf[0]);
  t.same([...left.keys()], [], 'none is in a cycle, or leads to one');
});

import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Which folders each folder may import (docs/internals/architecture.md). */
const MAY_IMPORT = {
  ocf: [],
  drivers: ['ocf'],
  ipsec: ['ocf'],
  config: ['ocf', 'ipsec'],
  gateway: ['ocf', 'drivers', 'ipsec', 'config'],
};

/** The folders of ipsec/ike/, lowest first. Each may import only those before it. */
const IKE_LAYERS = ['message', 'negotiation', 'sa', 'exchanges', 'connections'];

const NO_IO = 'ipsec/ does no I/O: time and randomness come in, packets and events go out.';
const IO_MODULES = {
  regex: '^((node:)?(fs|net|dgram|dns|http|timers|child_process|worker_threads)(/.*)?|winston)$',
  message: NO_IO,
};
const IO_GLOBALS = ['setTimeout', 'setInterval', 'setImmediate', 'performance', 'process'];

function forbiddenTo(folder) {
  const forbidden = Object.keys(MAY_IMPORT).filter(
    (other) => other !== folder && !MAY_IMPORT[folder].includes(other),
  );
  const patterns = [...forbidden, 'test'].map((other) => ({
    regex: `^((\\.\\./)+|#)${other}/`,
    message: `${folder}/ may not import ${other}/.`,
  }));
  if (folder === 'ipsec') patterns.push(IO_MODULES);
  return patterns;
}

function restrictImports(files, patterns) {
  return { files, rules: { 'no-restricted-imports': ['error', { patterns }] } };
}

function layering(folder) {
  return restrictImports([`${folder}/**/*.ts`], forbiddenTo(folder));
}

/** ike.ts is above all layers. api.ts and settings.ts are just above the lowest. */
function ikeLayering(layer, index) {
  const folders = IKE_LAYERS.slice(index + 1).map((folder) => `${folder}/`);
  const files = index === 0 ? ['ike.js', 'api.js', 'settings.js'] : ['ike.js'];
  const above = [...folders, ...files].map((name) => ({
    regex: `^(\\.\\./|.*/ike/)${name}`,
    message: `ipsec/ike/${layer}/ may not import ${name}, which is above it.`,
  }));
  return restrictImports([`ipsec/ike/${layer}/**/*.ts`], [...forbiddenTo('ipsec'), ...above]);
}

export default defineConfig(
  { ignores: ['dist', '.tap'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: 'error' } },
  {
    files: ['**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
      'no-restricted-syntax': [
        'error',
        {
          selector:
            ':matches(Program, ExportNamedDeclaration) > VariableDeclaration[kind!="const"]',
          message: 'No module-level state: several engines may share one process.',
        },
      ],
    },
  },
  Object.keys(MAY_IMPORT).map(layering),
  IKE_LAYERS.map(ikeLayering),
  {
    files: ['ipsec/**/*.ts'],
    rules: {
      'no-console': 'error',
      'no-restricted-globals': ['error', ...IO_GLOBALS.map((name) => ({ name, message: NO_IO }))],
      'no-restricted-properties': [
        'error',
        { object: 'Date', property: 'now', message: NO_IO },
        { object: 'Math', property: 'random', message: NO_IO },
      ],
    },
  },
);

// typescript-eslint needs a TypeScript older than the checkout's, so it gets a project of its own.

import { globSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { lintFindings, lintRules, saveMistakes } from '../test/support/mistakes.js';
import { projectWith, versionOf } from './projects.js';

const run = projectWith(
  ['eslint@10', 'typescript-eslint@8', 'typescript@5.9', versionOf('@types/node')],
  { type: 'module' },
);

test('ESLint, with the rules of docs/mistakes.md, finds what that page says and nothing else', () => {
  const cwd = saveMistakes('build/eslint');
  const examples = globSync('*.ts', { cwd }).map((name) => [
    name,
    readFileSync(join(cwd, name), 'utf8'),
  ]);
  const { output } = run(24, ['node_modules/eslint/bin/eslint.js', '--format=json'], {
    ...Object.fromEntries(examples),
    'tsconfig.json': JSON.stringify({
      compilerOptions: { target: 'esnext', module: 'nodenext', strict: true },
    }),
    'eslint.config.js': `import typescript from 'typescript-eslint';
      export default {
        ...typescript.configs.base,
        files: ['*.ts'],
        languageOptions: { parser: typescript.parser, parserOptions: { projectService: true } },
        rules: ${JSON.stringify(lintRules)},
      };`,
  });
  const found = JSON.parse(output).flatMap(({ filePath, messages }) =>
    messages.map(({ ruleId, line }) => [basename(filePath), ruleId?.split('/').at(-1), line]),
  );
  expect(found).toEqual(lintFindings);
});

import { globSync, readFileSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { compile } from '../support/pages.js';
import { ROOT, startNode, writeFiles } from '../support/process.js';

// Inside the checkout, so that the programs can import the package by name.
const FOLDER = join(ROOT, 'build/tsdoc');

const programs = globSync('src/**/*.ts', { cwd: ROOT }).flatMap((file) =>
  Array.from(
    readFileSync(join(ROOT, file), 'utf8').matchAll(/\* ```typescript\n([^]*?)\* ```/g),
    ([, text], index) => [`${basename(file, '.ts')}-${index}.ts`, text.replace(/^ *\* ?/gm, '')],
  ),
);

rmSync(FOLDER, { recursive: true, force: true });
writeFiles(FOLDER, {
  ...Object.fromEntries(programs),
  'tsconfig.json': '{ "extends": "../../examples/tsconfig.json" }',
});

test('every whole program in TSDoc compiles', async () => {
  expect(programs.length).toBeGreaterThan(1);
  expect(await compile(FOLDER)).toMatchObject({ code: 0, stdout: '' });
});

test.for(programs)('%s runs', async ([file]) => {
  expect(await startNode([file], { cwd: FOLDER }).ended).toMatchObject({ code: 0, stderr: '' });
});

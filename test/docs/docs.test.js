import { existsSync, globSync, readFileSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { Host } from 'tenure';
import { expect, test } from 'vitest';
import { defineServices } from '../../examples/order-service/app.ts';
import { ROOT, startNode, writeFiles } from '../support/process.js';

const read = (file) => readFileSync(join(ROOT, file), 'utf8');
const pages = globSync(['*.md', 'docs/*.md'], { cwd: ROOT });

// Inside the checkout, so that the blocks can import the package and its peers by name.
const FOLDER = join(ROOT, 'build/docs');

const blocks = pages.flatMap((page) =>
  Array.from(
    read(page).matchAll(/^```ts\n([^]*?)^```\n(?:\n```text\n([^]*?)^```)?/gm),
    ([, code, prints], index) => {
      const name = /^\/\/ ([\w.-]+\.ts)\n/.exec(code)?.[1];
      return {
        file: `${basename(page, '.md')}/${name ?? `block-${index}.ts`}`,
        code,
        prints,
        isProgram: !name,
      };
    },
  ),
);

// What the examples in TSDoc take for granted.
const AMBIENT = `
  import { createServer } from 'node:http';
  import { PGlite } from '@electric-sql/pglite';
  import { Context, Effect, Layer, Schedule } from 'effect';
  import { AsyncLazy, backoff, errorsOf, every, Host, Scope, service, sleep, type Resource } from 'tenure';
  import { fromEffect, fromLayer, fromSchedule, toEffect, toLayer } from 'tenure/effect';
  import { listen, runMain } from 'tenure/node';
  import { Bridge } from 'tenure/sync';
  import { fixture, globalFixtures, suiteFixture, test } from 'tenure/vitest';
  declare const scope: Scope;
  declare const database: Resource<PGlite>;`;

const examples = globSync('src/**/*.ts', { cwd: ROOT }).flatMap((file) =>
  Array.from(read(file).matchAll(/\* ```ts\n([^]*?)\* ```/g), ([, text], index) => {
    const body = text.replace(/^ *\* ?/gm, '').replace('export default ', '');
    return { file: `tsdoc/${basename(file, '.ts')}-${index}.ts`, code: `${AMBIENT}\n{\n${body}}` };
  }),
);

rmSync(FOLDER, { recursive: true, force: true });
writeFiles(FOLDER, {
  ...Object.fromEntries([...blocks, ...examples].map(({ file, code }) => [file, code])),
  'tsconfig.json': '{ "extends": "../../examples/tsconfig.json" }',
  'vitest.config.js': "export default { test: { globalSetup: 'testing/global-setup.ts' } };",
});

test('every code block of the docs and of TSDoc compiles', async () => {
  expect(Math.min(blocks.length, examples.length)).toBeGreaterThan(15);
  const result = await startNode(['node_modules/typescript/bin/tsc', '-p', FOLDER]).ended;
  expect(result).toMatchObject({ code: 0, stdout: '' });
});

test.for(blocks.filter(({ isProgram }) => isProgram))(
  '$file runs, and prints what its page says',
  async ({ file, prints }) => {
    const result = await startNode([basename(file)], { cwd: join(FOLDER, dirname(file)) }).ended;
    expect(result).toMatchObject({ code: 0, stderr: '', stdout: prints ?? expect.any(String) });
  },
);

test('the tests in the docs pass', async () => {
  const result = await startNode([join(ROOT, 'node_modules/vitest/vitest.mjs'), 'run'], {
    cwd: FOLDER,
  }).ended;
  expect(result).toMatchObject({ code: 0, stdout: expect.stringContaining('1 passed') });
});

test("the diagram is the example's own", () => {
  const { api, outbox } = defineServices({ port: 0 });
  expect(read('docs/services.md')).toContain(new Host([api, outbox]).toMermaid());
});

test.for(pages)('the links of %s lead somewhere', (page) => {
  const broken = [...read(page).matchAll(/\]\(([^)#]*)(?:#([^)]+))?\)/g)].filter(
    ([, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      if (!existsSync(join(ROOT, target))) return true;
      const headings = read(target).match(/^#+ .*/gm) ?? [];
      const anchors = headings.map((line) =>
        line
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .trim()
          .replaceAll(' ', '-'),
      );
      return anchor !== undefined && !anchors.includes(anchor);
    },
  );
  expect(broken.map(([link]) => link)).toEqual([]);
});

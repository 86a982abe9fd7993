// Builds dist/: tsup bundles the JavaScript, tsc emits declarations, API Extractor rolls them up.
// dist-cjs/ gets the same code as CommonJS, for loaders that cannot require an ES module.
// With --check-reports it fails if etc/ is out of date, and with --update-reports it rewrites etc/.

import { execFileSync } from 'node:child_process';
import { cpSync, globSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig, ExtractorLogLevel } from '@microsoft/api-extractor';
import { build } from 'tsup';
import { writeCommonJs } from './commonjs.js';

const updatesReports = process.argv.includes('--update-reports');
const usesReports = updatesReports || process.argv.includes('--check-reports');

// What each entry's types need in a project that has only `lib: ["es2022"]`.
const DISPOSABLE = '/// <reference lib="esnext.disposable" />\n';
const WEB_TYPES =
  'interface AbortSignal { readonly aborted: boolean } interface ReadableStream<R> {}';
const PREAMBLES = {
  index: `${DISPOSABLE}declare global { ${WEB_TYPES} }\n`,
  node: '/// <reference types="node" />\n',
  sync: DISPOSABLE,
  vitest: '',
  effect: '',
};

// The adapters' peers are ES modules only.
const COMMONJS = ['index', 'node', 'sync'];

function rollUp(entry) {
  const configObjectFullPath = resolve('api-extractor.json');
  const config = ExtractorConfig.loadFile(configObjectFullPath);
  const folder = entry === 'index' ? 'build/types' : `build/types/${entry}`;
  config.mainEntryPointFilePath = resolve(folder, 'index.d.ts');
  config.compiler.overrideTsconfig.include = [config.mainEntryPointFilePath];
  config.dtsRollup.untrimmedFilePath = resolve(`dist/${entry}.d.ts`);
  config.apiReport.enabled = usesReports;
  config.apiReport.reportFileName = entry === 'index' ? 'tenure' : `tenure-${entry}`;
  const { succeeded } = Extractor.invoke(
    ExtractorConfig.prepare({
      configObject: config,
      configObjectFullPath,
      packageJsonFullPath: resolve('package.json'),
    }),
    {
      localBuild: updatesReports,
      messageCallback(message) {
        message.handled = message.logLevel === ExtractorLogLevel.Info;
      },
    },
  );
  if (!succeeded) throw new Error(`"${entry}" failed. If its API changed on purpose: npm run api`);
  rewrite(`dist/${entry}.d.ts`, (text) => PREAMBLES[entry] + text);
}

function rewrite(file, change) {
  writeFileSync(file, change(readFileSync(file, 'utf8')));
}

for (const folder of ['build', 'dist', 'dist-cjs'])
  rmSync(folder, { recursive: true, force: true });
await build({});
rmSync('dist/unused', { recursive: true });
// No chunk is needed for its side effects alone, and a user's bundler warns of such an import.
for (const file of globSync('dist/*.js')) {
  rewrite(file, (text) => text.replace(/^import "\.\/chunk-\w+\.js";\n/gm, ''));
}
writeCommonJs(COMMONJS);

const emit = ['--noEmit', 'false', '--declaration', '--emitDeclarationOnly'];
execFileSync(
  process.execPath,
  ['node_modules/typescript/bin/tsc', ...emit, '--outDir', 'build/types'],
  {
    stdio: 'inherit',
  },
);

rollUp('index');

// The other entries must import the core's types, since a copy of a class with private members is
// another type. API Extractor keeps an import only if it leads into node_modules.
cpSync('dist/index.d.ts', 'build/types/node_modules/tenure/index.d.ts');
for (const file of globSync('build/types/*/*.d.ts')) {
  rewrite(file, (text) => text.replaceAll("'../index.js'", "'tenure'"));
}
writeFileSync('build/types/package.json', '{ "type": "module" }');
for (const entry of Object.keys(PREAMBLES).slice(1)) rollUp(entry);

// One declaration of each class serves both kinds of module, so that a Scope can pass between them.
// It has to be the CommonJS one, which an ES module can always import.
for (const entry of COMMONJS) {
  renameSync(`dist/${entry}.d.ts`, `dist-cjs/${entry}.d.cts`);
  writeFileSync(`dist/${entry}.d.ts`, `export * from '../dist-cjs/${entry}.cjs';\n`);
}

writeFileSync('build/done', '');

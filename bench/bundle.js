import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';

const resolveDir = fileURLToPath(new URL('..', import.meta.url));

console.log('\nA bundle, minified and gzipped');
for (const names of ['{ Scope, AsyncLazy }', '*']) {
  const stdin = { contents: `export ${names} from 'tenure';`, resolveDir };
  const [{ text }] = (
    await build({ stdin, bundle: true, minify: true, format: 'esm', write: false })
  ).outputFiles;
  const host = text.includes('toMermaid') ? 'with' : 'without';
  console.log(
    `  ${`import ${names}`.padEnd(34)}${gzipSync(text, { level: 9 }).length} bytes, ${host} Host`,
  );
}

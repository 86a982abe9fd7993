import { statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import MarkdownIt from 'markdown-it';
import { codeToHtml } from 'shiki';
import { Bridge } from 'tenure/sync';
import { expect, test } from 'vitest';
import { tempFolder } from '../../test/support/process.js';
import { thrownBy } from '../../test/support/steer.js';

test("shiki highlights inside markdown-it's synchronous hook", async () => {
  using shiki = new Bridge(import.meta.resolve('shiki'));
  const theme = 'github-dark';
  const markdown = new MarkdownIt({
    highlight: (code, lang) => shiki.api.codeToHtml(code, { lang, theme }),
  });
  const expected = await codeToHtml('let a = 1;\n', { lang: 'js', theme });
  expect(expected).toContain('<span style="color:');
  expect(markdown.render('# Title\n```js\nlet a = 1;\n```')).toBe(`<h1>Title</h1>\n${expected}\n`);
  expect(thrownBy(() => markdown.render('```nonsense\n1\n```')).message).toMatch(/nonsense/);
});

test("shiki's highlighter is a handle, and calls a transformer with its context", () => {
  using shiki = new Bridge(import.meta.resolve('shiki'));
  using highlighter = shiki.api.createHighlighter({ themes: ['nord'], langs: ['css'] });
  const transformer = {
    preprocess(code) {
      return `/* ${this.meta ? 'seen' : 'unseen'} */${code}`;
    },
  };
  const options = { lang: 'css', theme: 'nord', transformers: [transformer] };
  expect(highlighter.codeToHtml('a {}', options)).toContain('/* seen */');
});

test('node:fs/promises works as it is', () => {
  using bridge = new Bridge('node:fs/promises');
  const fs = bridge.api;
  const folder = tempFolder();
  const url = pathToFileURL(join(folder, 'lines.txt'));
  fs.writeFile(url, 'one\ntwo\n');
  fs.access(url, fs.constants.R_OK);
  expect([fs.readFile(url, 'utf8'), fs.stat(url).mtime]).toEqual([
    'one\ntwo\n',
    statSync(url).mtime,
  ]);
  expect(thrownBy(() => fs.readFile(join(folder, 'none'))).code).toBe('ENOENT');
  expect([...fs.glob('*.txt', { cwd: folder })]).toEqual(['lines.txt']);

  using directory = fs.opendir(folder);
  expect(Array.from(directory, (entry) => [entry.name, entry.isFile()])).toEqual([
    ['lines.txt', true],
  ]);

  using file = fs.open(url);
  const buffer = Buffer.from(new SharedArrayBuffer(3));
  expect([file.read(buffer, 0, 3, 4).bytesRead, buffer.toString()]).toEqual([3, 'two']);
  expect([...file.readableWebStream()].map((chunk) => Buffer.from(chunk).toString())).toEqual([
    'one\ntwo\n',
  ]);
});

test("postcss-import's load gets options that hold the caller's own functions", () => {
  using styles = new Bridge(new URL('./modules/styles.js', import.meta.url));
  const seen = [];
  const options = {
    resolve: (id, _, __, rule) => (seen.push(rule.toString()), `/${id}`),
    load(path, given) {
      seen.push(given.load === options.load);
      return `.${basename(path, '.css')} {}`;
    },
  };
  expect(styles.api.inline('@import "a.css";', options)).toBe('.a {}');
  expect(seen).toEqual(['@import "a.css"', true]);
});

import { readFileSync } from 'node:fs';
import { parse } from 'acorn';

/** A tree of `size` nodes, each with up to four children. */
function syntheticTree(size) {
  const nodes = Array.from({ length: size }, (_, index) => ({
    type: ['Identifier', 'CallExpression', 'Literal', 'MemberExpression'][index % 4],
    name: `name${index}`,
    range: [index * 15, index * 15 + 9],
    loc: { start: { line: index, column: index % 80 }, end: { line: index, column: 89 } },
  }));
  for (let index = 1; index < size; index++)
    (nodes[(index - 1) >> 2].children ??= []).push(nodes[index]);
  return nodes[0];
}

const OPTIONS = { ecmaVersion: 'latest', sourceType: 'module', locations: true, ranges: true };

/** Whole statements of real code: the parser's own, from its main class on. */
function realSource(size) {
  const text = readFileSync(new URL(import.meta.resolve('acorn')), 'utf8');
  const start = text.indexOf('var Parser =');
  const { end } = parse(text, OPTIONS).body.find((statement) => statement.end >= start + size);
  return Buffer.from(text.slice(start, end)).toString();
}

const source = realSource(30_000);

export const PAYLOADS = {
  'a number': 12_345.5,
  'a small record': { id: 7, name: 'Ada Lovelace', tags: ['admin', 'staff'], active: true },
  '30 kB of source text': source,
  'a tree of 2,000 nodes': syntheticTree(2000),
  "acorn's tree of that text": parse(source, OPTIONS),
  '1 MiB of bytes': new Uint8Array(2 ** 20).fill(7),
};

import { badArgument } from '../errors/checks.js';

// Strings and comments are single tokens, so that brackets and commas inside them do not count.
const TOKEN =
  /\/\*[^]*?\*\/|\/\/.*|(["'`])(?:\\.|(?!\1)[^\\])*\1|=>|\.\.\.|[\p{ID_Continue}$]+|\S/gu;

/**
 * The names that a function takes out of its second parameter. Vitest reads needs from source too.
 */
export function needsOf(resource: (...args: never) => unknown): string[] {
  const tokens = (resource.toString().match(TOKEN) ?? []).filter((token) => !/^\/[*/]/.test(token));
  const start = tokens.findIndex((token) => token === '(' || token === '=>');
  const context = tokens[start] === '(' ? splitAtCommas(tokens, start)[1] : undefined;
  if (!context) return [];
  const names = context[0] === '{' ? splitAtCommas(context, 0).map(([name = '']) => name) : ['...'];
  if (names.includes('...')) {
    throw badArgument('A fixture must name the fixtures that it uses, as in (scope, { db }) => ….');
  }
  return names.map((name) => name.replace(/^["']|["']$/g, ''));
}

/** The items between the bracket at `start` and its partner. */
function splitAtCommas(tokens: readonly string[], start: number): string[][] {
  const items: string[][] = [[]];
  let depth = 0;
  for (const token of tokens.slice(start + 1)) {
    if ('([{'.includes(token)) depth++;
    if (')]}'.includes(token) && --depth < 0) break;
    if (token === ',' && depth === 0) items.push([]);
    else items.at(-1)?.push(token);
  }
  return items.filter((item) => item.length > 0);
}

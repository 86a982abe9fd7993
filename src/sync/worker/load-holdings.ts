import { compileFunction } from 'node:vm';
import source from './holdings.js?source';
import type { Holdings } from './holdings.js';

/** Holdings need the whole kernel, which is most of the worker's code. Plain calls never load it. */
export function loadHoldings(): typeof Holdings {
  const module = { exports: {} as { Holdings: typeof Holdings } };
  const run = compileFunction(source, ['require', 'module'], { filename: 'tenure:holdings' });
  Reflect.apply(run, undefined, [(name: string) => process.getBuiltinModule(name), module]);
  return module.exports.Holdings;
}

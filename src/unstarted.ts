import { defineHidden } from './errors/classes.js';

const unstarted = Symbol.for('tenure.unstarted');

/** Marks work that a function such as `every` makes. Returning it would silently do nothing. */
export function mustBeStarted<Work extends (scope: never) => unknown>(work: Work): Work {
  defineHidden(work, unstarted, true);
  return work;
}

export function isUnstarted(value: unknown): boolean {
  return typeof value === 'function' && unstarted in value;
}

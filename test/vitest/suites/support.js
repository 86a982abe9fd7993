import { appendFileSync } from 'node:fs';

export const note = (line) => appendFileSync('journal', `${line}\n`);
export const never = () => new Promise(() => {});
export const raise = (message) => () => {
  throw new Error(message);
};

/** A resource that notes its release, and the outcome that it saw. */
export const noted = (name) => (scope) => {
  scope.onExit(({ ok }) => note(`${name} ${ok ? 'ok' : 'not ok'}`));
  return name;
};

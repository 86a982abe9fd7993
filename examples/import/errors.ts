import { getSystemErrorMap, inspect } from 'node:util';

/** Something that the user can put right, so `runMain` is to print it without a stack. */
export class FileError extends Error {
  [inspect.custom](): string {
    return this.message;
  }
}

export function badLine(number: number, problem: string): FileError {
  return new FileError(`Line ${number}: ${problem}`);
}

/** Puts an error of the system in plain words, and passes any other on. */
export function cannot(action: string): (error: NodeJS.ErrnoException) => never {
  return (error) => {
    const [, reason] = getSystemErrorMap().get(error.errno ?? 0) ?? [];
    throw reason ? new FileError(`Cannot ${action}: ${reason}.`, { cause: error }) : error;
  };
}

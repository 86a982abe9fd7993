import { appendFile } from 'node:fs/promises';

export const open = (file) => ({
  isOpen: true,
  [Symbol.asyncDispose]: () => appendFile(file, 'released;'),
});

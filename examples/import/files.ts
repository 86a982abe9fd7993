import { randomUUID } from 'node:crypto';
import { createReadStream, createWriteStream, type ReadStream, type WriteStream } from 'node:fs';
import { lstat, rename, rm, stat } from 'node:fs/promises';
import type { Resource } from 'tenure';
import { reading, writing } from 'tenure/node';
import { cannot, FileError } from './errors.ts';

export function inputFile(path: string): Resource<ReadStream> {
  return async function source(scope) {
    const failed = cannot(`read ${path}`);
    const found = await stat(path).catch(failed);
    if (found.isDirectory()) throw new FileError(`Cannot read ${path}: it is a folder.`);
    return await scope.acquire(reading(() => createReadStream(path))).catch(failed);
  };
}

/** A file that takes the place of `path` if its owner commits, and otherwise leaves no trace. */
export function outputFile(path: string): Resource<WriteStream> {
  return async function target(scope) {
    const failed = cannot(`write ${path}`);
    // Whatever hides the old file also stops the new one from opening, and is reported there.
    const old = await lstat(path).catch(() => undefined);
    if (old && !old.isFile()) {
      const kind = old.isDirectory() ? 'a folder' : 'not a regular file';
      throw new FileError(`Cannot write ${path}: it is ${kind}.`);
    }

    // Beside the output, since a rename is atomic only within one file system.
    const temporary = `${path}.${randomUUID().slice(0, 8)}.tmp`;
    let exists = false;
    // Releases run newest first: the stream is flushed, then renamed, and what is left is removed.
    scope.defer(() => exists && rm(temporary, { force: true }));
    scope.onExit(({ ok }) => ok && rename(temporary, path).catch(failed));
    const options = { flags: 'wx', flush: true, mode: old?.mode };
    const open = () => createWriteStream(temporary, options).on('open', () => (exists = true));
    return await scope.acquire(writing(open)).catch(failed);
  };
}

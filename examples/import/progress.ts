import { every, type Resource } from 'tenure';

const CLEAR_LINE = '\r\x1b[K';

/** Keeps a line up to date on a terminal, and clears it however the work ends. */
export function progressLine(describe: () => string): Resource<void> {
  return function progress(scope) {
    if (!process.stderr.isTTY) return;
    const draw = () => process.stderr.write(CLEAR_LINE + describe());
    // A scope's tasks end before its cleanups run, so no tick comes after this.
    scope.defer(() => process.stderr.write(CLEAR_LINE));
    void scope.spawn(every(100, draw));
    draw();
  };
}

const releases = new Set<() => void>();
let isOvertaken = false;

/** Runs `release` when the process exits, newest first. Returns the function that calls it off. */
export function atExit(release: () => void): () => void {
  if (releases.size === 0) process.on('exit', releaseAll).on('newListener', noteListener);
  releases.add(release);
  return () => {
    releases.delete(release);
    if (releases.size === 0) process.off('exit', releaseAll).off('newListener', noteListener);
  };
}

function releaseAll(): void {
  for (const release of [...releases].reverse()) {
    try {
      release();
    } catch (error) {
      console.error('[tenure] A bridge failed at exit:', error);
      process.exitCode ||= 1;
    }
  }
}

function noteListener(event: string | symbol, listener: unknown): void {
  if (event !== 'exit' || listener === releaseAll) return;
  isOvertaken = true;
  // Node announces a listener before adding it, so it cannot be passed yet.
  void Promise.resolve().then(stayLast);
}

/** Keeps the release behind the program's own exit handlers, which may still use its handles. */
export function stayLast(): void {
  if (!isOvertaken) return;
  isOvertaken = false;
  if (releases.size > 0) process.off('exit', releaseAll).on('exit', releaseAll);
}

/** A resource that logs whether it commits or rolls back. */
export const transaction = (log) => (scope) =>
  scope.onExit(({ ok }) => void log.push(ok ? 'commit' : 'rollback'));

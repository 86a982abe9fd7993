/** A resource that logs whether it commits or rolls back. */
export const transaction = (log) => (scope) =>
  scope.onExit(({ ok }) => void log.push(ok ? 'commit' : 'rollback'));

/** A transaction on a value that it leases. */
export const over = (lease, log) => async (scope) => {
  const connection = await lease(scope);
  transaction(log)(scope);
  return connection;
};

interface Host {
  readonly process?: { getBuiltinModule?(id: string): unknown };
}

/** One of Node's modules, where there is such a thing. No bundler sees this as an import. */
export function builtin(id: string): unknown {
  return (globalThis as Host).process?.getBuiltinModule?.(id);
}

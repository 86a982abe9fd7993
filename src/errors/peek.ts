/** Reads a path of properties from anything at all. A getter or a proxy that throws gives nothing. */
export function peek(value: unknown, ...path: PropertyKey[]): unknown {
  try {
    for (const key of path) value = (value as Record<PropertyKey, unknown> | undefined)?.[key];
    return value;
  } catch {
    return undefined;
  }
}

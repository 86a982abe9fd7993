const LONGEST = 160;
export const MOST_LISTED = 5;

/** Escapes control characters, so that a name can neither break a line nor steer a terminal. */
export function plain(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Cuts the middle out of a long text: both ends of a path or a message matter. */
export function shorten(text: string): string {
  return text.length > LONGEST ? `${text.slice(0, LONGEST / 2)}…${text.slice(-LONGEST / 2)}` : text;
}

/** Joins the first few items, and counts the rest. */
export function list(items: readonly string[], separator = ', ', count = items.length): string {
  const shown = items.slice(0, MOST_LISTED).map(shorten);
  if (count > MOST_LISTED) shown.push(`and ${count - MOST_LISTED} more`);
  return shown.join(separator);
}

/** Says what a value is, for "expected this, got that". */
export function describe(value: unknown): string {
  if (typeof value === 'string') return `the string ${JSON.stringify(shorten(value))}`;
  if (typeof value === 'function') return 'a function';
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value !== 'object' || value === null) return String(value);
  if (Array.isArray(value)) return 'an array';
  const type = classOf(value);
  return type === undefined ? 'an object' : `an instance of ${type}`;
}

/** The name of a value's class, unless it is a plain object or no object at all. */
export function classOf(value: unknown): string | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  try {
    const name: unknown = (Object.getPrototypeOf(value) as object | null)?.constructor?.name;
    return typeof name === 'string' && name !== '' && name !== 'Object' ? name : undefined;
  } catch {
    // A revoked proxy has no class.
    return undefined;
  }
}

/** One line on anything that can be thrown, hostile `toString` included. */
export function summarize(error: unknown): string {
  try {
    return String(error).replace(/\s*\n\s*/g, ' ');
  } catch {
    return 'an unprintable value';
  }
}

/** The path of a scope or task, made fit for one line of a message. */
export function printablePath({ path }: { readonly path: string }): string {
  return plain(shorten(path));
}

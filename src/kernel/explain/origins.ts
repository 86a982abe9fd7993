/** When and where a lifetime or a cleanup was made. */
export interface Origin {
  readonly age: number;
  readonly origin: string | undefined;
}

export interface OriginLog {
  note(made: object): void;
  originOf(made: object): Origin | undefined;
}

/** Set only while something tracks scopes, so that nothing else pays for it. */
export const tracking: { log: OriginLog | undefined } = { log: undefined };

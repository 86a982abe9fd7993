/** The build bundles a thread's code into a string, so that a user's bundler cannot lose it. */
declare module '*?source' {
  const source: string;
  export default source;
}

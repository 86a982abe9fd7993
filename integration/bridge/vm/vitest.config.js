export default { test: { pool: 'vmThreads', server: { deps: { external: [/\/dist\//] } } } };

"""The router: what ECMP does, in software. It hashes TCP flows and knows no HTTP."""

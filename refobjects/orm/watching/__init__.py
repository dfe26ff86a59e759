"""Live queries. Start with `watches`, which decides when each runs, and `query`, which runs one."""

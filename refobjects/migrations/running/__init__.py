"""Running revisions on a replica.

Start with `upgrading`, and then `runner`, which runs each revision inside one transaction.
`rehearsal` runs them on an empty replica in memory, to learn the schema that each one gives.
`leftovers` runs them again, for the work that no upgrade has converted.
"""

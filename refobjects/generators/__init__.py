"""The paper's generators: each checks a precondition, on the author's replica, and emits effectors.

Start with `edits`, for creations, fields and references, and then `delete_generator`. That asks
`reachability` about "referenced" objects, and `unfinished` about cut transactions.
"""

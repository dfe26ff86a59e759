"""Working on a file that names a function or a collation which this program lacks.

Start with `set_aside`, which states the rules. `wording` rewrites the definitions.
"""

"""Fields whose concurrent writes merge: values in, values out.

Start with `cells`, which has what the three kinds share. `sums`, `keys` and `text` are the kinds.
`words` finds the difference between two texts, by `matching`. `spacing` keeps merged words apart,
and `yjs` checks an update before the library that applies it sees it.
"""

"""What a revision writes: recorded while it runs, taken back, and written again as effectors.

Start with `backfill` and `results`, which state the rules, and then `workspace`, which records.
"""

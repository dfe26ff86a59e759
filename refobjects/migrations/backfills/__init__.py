"""What a revision writes: recorded while it runs, taken back, and written again as effectors.

Start with `backfill`. `results` and `additions` state the rules, and `workspace` records.
"""

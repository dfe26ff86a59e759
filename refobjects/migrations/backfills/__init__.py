"""What a revision writes: recorded while it runs, taken back, and written again as effectors.

Start with `backfill`, which states the rules, and then `workspace`, which does the recording.
"""

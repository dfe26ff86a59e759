"""Living with members on other revisions, with no need of Alembic or of the models.

Start with `usage`, by which members learn who uses which revision. `retiring` lets go of what none
uses any more. `backfill_queue` writes a backfill's references once it can, and `ranking` says which
of them stay. `reshape` pours a snapshot into another revision's tables. `rewriting` keeps the keys
of converted fields agreed, `stand_ins` finds what awaits a backfill, and `passed_over` remembers
what one could not do. `late_work` says which revisions must run again.
`engine/revisions.py` reads the members' notes for them all.
"""

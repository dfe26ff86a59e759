"""A deterministic simulator of the whole product, through its public interface and the real ORM.

    models      the app's models, with every kind of reference, delete rule and lifetime
    apps        generated revisions of those, with their backfills
    program     the app itself; `devices` gives it a file, a clock and a release of the library
    local_sql   the triggers and indexes that a device may get
    view        one replica's rows as plain values, and what must hold of them after every step
    ledger      the oracle's record of every committed write (with `branches`, for forked files)
    audit       what that record allows the final state to be; `values` says it of plain columns
    transaction the operations of one commit; `operations` picks them at random
    world       the steps that a history is made of; `healing` ends it
    histories   random histories, which `player` plays, and how a failing one is shortened
    merging/    a second family of histories, whose models keep both people's work
    stage       named histories
    mutants     the product with one rule taken out

`python -m tests.simulator --help` tells how to run it.
"""

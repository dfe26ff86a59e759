"""A deterministic simulator of a group of replicas, on the product's own engine and exchange.

    models      the schema, with every kind of reference, delete rule and lifetime
    devices     in-memory replicas, and copies of them
    view        one replica's rows as plain values, and what must hold of them after every step
    ledger      the oracle's record of every committed write (with `branches`, for forked files)
    audit       what that record allows the final state to be
    transaction the operations of one commit; `operations` picks them at random
    world       the steps that a history is made of, and the healing that ends it
    histories   random histories, and how a failing one is shortened
    stage       named histories
    mutants     the protocol with one rule taken out

`python -m tests.simulator --help` tells how to run it.
"""

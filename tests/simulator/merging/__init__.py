"""A second family of histories, whose models use all that keeps both people's work.

It has the first family's devices, steps and oracle, and adds to each.

    apps        the models, and revisions that turn their features on and off
    program     the app's further calls
    transaction its further operations; `operations` picks them at random
    world       the steps of the trash and of installs that start apart; `player` takes them
    ledger      what a write to a merged field meant, and the copies that a rejoin makes
    fields      what a sum, a text and a JSON object may show
    trash       when a trashed deletion may be emptied, and be done
    trees       what an acyclic reference may show
    lists       what an ordered list may show
    audit       those after every step, and duplicates and restores at the end
    mutants     the product with one rule of the trash taken out
"""

"""The tables of a replica's file. Only this package and the checker know the bookkeeping ones.

Start with `format.sql`, which defines them, and then `store`, the connection that the rest takes.
Each family of tables has one module that writes it, with named, batched operations. They apply no
rule of the protocol: `engine` decides what to write. `app_tables` serves the application's tables.
"""

"""The tables of a replica's file. Only this package and the checker know the bookkeeping ones.

Start with `format.sql`, which defines them, and then `store`, the connection that the rest takes.
Each family of tables has one module, with named, batched operations on it, and `engine` decides
what to write. `transfer` copies all the tables at once, and `app_tables` serves the application's.
"""

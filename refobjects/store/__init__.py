"""A replica's SQLite file: the log, the references, parked data, and the effectors on them."""

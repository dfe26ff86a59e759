"""The replication rules and the wire format: values in, values out, no SQL and no I/O."""

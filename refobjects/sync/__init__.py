"""The exchange between two replicas, and the transports that carry it."""

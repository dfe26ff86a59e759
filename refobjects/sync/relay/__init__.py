"""Sync through a medium that only stores and forwards: a shared folder, or a NATS stream."""

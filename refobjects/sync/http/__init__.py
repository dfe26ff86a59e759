"""Sync over HTTP: a hub that serves one replica, and the client that reaches it."""

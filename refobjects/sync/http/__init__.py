"""Sync over HTTP: a hub that serves one replica, and the client that reaches it.

Start with `wire`, which lists the routes. `app` serves them, and `client` calls them, over
a `connection` that the `environment` may lead through a proxy.
"""

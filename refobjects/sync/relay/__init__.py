"""Sync through a medium that only stores and forwards: a shared folder, or a NATS stream.

Start with `items`, for what a medium holds, and then `visit`, which is one sync with any medium.
`folder` and `nats` are the two media.
"""

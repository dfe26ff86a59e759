"""Sync through a medium that only stores and forwards: a shared folder, or a NATS stream.

Start with `items`, for what a medium holds, and then `visit`, which is one sync with any medium.
`stocking` is its writing half, `sharing` divides a full medium among its readers, and `fetching`
deals with items that cannot be read. `folder` and `nats` are the two media.
"""

"""The exchange between two replicas, and the transports that carry it.

Start with `exchange`, and then `peers`, which picks a transport for an address: another file, a hub
under `http`, or a folder or a stream under `relay`. `background` repeats a sync on a thread,
`joining` comes and goes through a peer, and `upkeep` writes what is due around each sync.
"""

"""What it takes for a SQLite connection to keep its commits on a real machine.

Start with `connection`. It repeats SQLite's locks in `lasting_locks`, empties the WAL by
`checkpoints`, and is kept out of a child process by `forking`. `disk` syncs other files.
"""

"""Coming and going: founding a group, admitting, evicting, leaving and rejoining.

Start with `admissions`, and then `snapshot`, which gives a newcomer its file. The rules that decide
who is active are in `protocol/group.py`, and doing all this through a peer in `sync/joining.py`.
"""

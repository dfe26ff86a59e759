"""What effectors do to merged fields, trees and the trash.

Start with `merged_fields`. `trees` decides which references a cycle hides, `finishing` which
deletions are done, and `discards` whose edits a deletion has taken.
"""

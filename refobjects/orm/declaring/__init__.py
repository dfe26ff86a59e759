"""From a model's class statement to a mapped class, and to the `Schema` that a file stores.

Start with `field_types`, which is what users write, and then `family`, which maps it.
"""

"""`merge_into`: groups that began apart become one."""

"""A team's project board that works offline, built on refobjects. See docs/demo.md."""

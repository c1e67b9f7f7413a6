"""The fault campaign: what it breaks, and how it judges. See docs/guarantees.md."""

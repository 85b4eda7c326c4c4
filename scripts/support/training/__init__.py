"""The training loop, and what the post-filters' recipes share."""

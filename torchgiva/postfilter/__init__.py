"""The learnt post-filters: what they measure, their networks and their weights."""

"""Linear algebra, parallel loops, name look-up, size limits and summary tables."""

"""Results classes, summary tables and saving."""

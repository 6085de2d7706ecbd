"""Plain functions on arrays that maximize, select and tune."""

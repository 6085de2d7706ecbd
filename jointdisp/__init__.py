"""Joint regression of mean and dispersion."""

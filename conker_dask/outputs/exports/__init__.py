"""A result in other projects' layouts. Each writer returns the bytes of its files."""

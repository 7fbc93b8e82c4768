"""Three-dimensional maps and HEALPix masks."""

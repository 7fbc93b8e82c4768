"""Any file or object, to checked rows, a three-dimensional map or a sky mask."""

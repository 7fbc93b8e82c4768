"""One reader stack for catalogs, maps and masks. `sources` is the way in."""

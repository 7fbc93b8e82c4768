"""A few general tests of a tracer, for the slips that give a plausible but wrong result.

Each test has a file, sees only bounded samples, and returns sentences for `Blueprint.warnings`.
docs/warnings.md explains them to users.
"""

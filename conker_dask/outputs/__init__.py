"""What a result becomes: files, the closing summary and the report."""

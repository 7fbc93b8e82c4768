"""The page that each run leaves. It is drawn without matplotlib, which takes a second to load."""

"""Parameters: declared once in `schema`, read from files, presets and flags by `loading`."""

"""From `Results` to figures, tables, files and pages."""

"""The one place where users' files are decoded: text, tables, numbers, times and series."""

"""File formats and archives. Each format is read as a `Table` of text."""

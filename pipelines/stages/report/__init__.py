"""The report stage keeps the scorecard, and writes self-contained HTML pages."""

"""One HTML file that says what the runs show, and what deserves doubt."""

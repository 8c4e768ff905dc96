"""Options by topic. Each is declared once, for Python, the command line and job files."""

"""What each matching method adds to the terminal, to `explain` and to the report. `table.py` finds it by name."""

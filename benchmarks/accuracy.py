"""The accuracy benchmark: `python -m benchmarks.accuracy [PART …] --data FOLDER`."""

from functools import partial

from benchmarks import coverage, defaults, large_tables, paper_experiments, public_data, tuning
from benchmarks.reporting import run_parts

if __name__ == "__main__":
    parts = {
        **{f"rows-{rows}": partial(large_tables.report_size, rows) for rows in large_tables.RUNS},
        "double-ml": large_tables.report_double_ml,
        "double-ml-tuned": large_tables.report_tuned_double_ml,
        "tuning": tuning.report,
        "methods": large_tables.report_methods,
        "time": large_tables.report_time,
        "coverage": coverage.report,
        "options": coverage.report_options,
        "papers": paper_experiments.report,
        "real": public_data.report_defaults,
        "public": public_data.report,
        "defaults": defaults.report,
    }
    run_parts(__doc__, parts)

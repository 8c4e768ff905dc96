"""The accuracy benchmark: `python -m benchmarks.accuracy [PART …] --data FOLDER`."""

from benchmarks import coverage, defaults, paper_experiments, public_data
from benchmarks.reporting import run_parts

if __name__ == "__main__":
    parts = {
        "coverage": coverage.report,
        "options": coverage.report_options,
        "papers": paper_experiments.report,
        "public": public_data.report,
        "defaults": defaults.report,
    }
    run_parts(__doc__, parts)

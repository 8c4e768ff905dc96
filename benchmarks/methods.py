"""Hyper-boxes, the score tree and assessment: `python -m benchmarks.methods [PART …] --data FOLDER`."""

from benchmarks import assessment, hyper_boxes, scale, score_tree
from benchmarks.reporting import run_parts

if __name__ == "__main__":
    parts = {
        "boxes": hyper_boxes.report,
        "lalonde": hyper_boxes.report_lalonde,
        "tree": score_tree.report,
        "tree-data": score_tree.report_real_data,
        "assess": assessment.report,
        "assess-nsw": assessment.report_nsw,
        "assess-sparse": assessment.report_sparse,
        "scale": scale.report,
    }
    run_parts(__doc__, parts)

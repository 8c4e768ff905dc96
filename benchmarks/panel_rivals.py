"""Times csdid or differences on a Parquet panel, and prints the seconds and the ATT. It needs nothing of flame_db."""

import sys
import time

import pandas as pd

FORMULA = "y ~ size + age + region_1 + region_2 + region_3 + online"


def by_csdid(frame: pd.DataFrame) -> tuple[float, float]:
    from csdid.att_gt import ATTgt

    started = time.perf_counter()
    columns = {"yname": "y", "tname": "time", "idname": "id", "gname": "start"}
    fitted = ATTgt(data=frame, xformla=FORMULA, control_group="notyettreated", **columns).fit("dr", bstrap=False)
    estimate = fitted.aggte("simple", bstrap=False).atte["overall_att"]
    return time.perf_counter() - started, float(estimate)


def by_differences(frame: pd.DataFrame) -> tuple[float, float]:
    from differences import ATTgt

    frame = frame.assign(start=frame.start.where(frame.start > 0)).set_index(["id", "time"])
    started = time.perf_counter()
    fitted = ATTgt(data=frame, cohort_column="start").fit(
        FORMULA, control_group="not_yet_treated", n_jobs=2, progress_bar=False
    )
    estimate = fitted.aggregate("simple").iloc[0, 0]
    return time.perf_counter() - started, float(estimate)


if __name__ == "__main__":
    panel = pd.get_dummies(pd.read_parquet(sys.argv[2]), columns=["region"], dtype=float)
    print(*{"csdid": by_csdid, "differences": by_differences}[sys.argv[1]](panel))

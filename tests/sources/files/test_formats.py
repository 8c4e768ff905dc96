"""SPSS, SAS, R and Arrow files, in and out."""

import gzip
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyreadstat
import pytest
import rdata

import flame_db
from flame_db.sources.files import statistical
from tests.helpers import answer, random_table

ROLES = {"treatment": "t", "outcome": "y", "id": "id"}
FRAME = random_table(3, 150, (2, 3)).assign(
    city=lambda f: np.array(["Köln", "Oslo", "007"])[f.id % 3], z=lambda f: (f.id % 31 / 4).mask(f.id == 7)
)


def write_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table)


WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(
        path, frame.astype({"id": "int32", "t": "int32", "a": "int32", "b": "int32", "city": object})
    ),
    "feather": pyarrow.feather.write_feather,
    "arrows": write_stream,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_form_gives_the_frames_result(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(statistical, "_CELLS_AT_ONCE", 400)
    WRITERS[suffix](FRAME, path := str(tmp_path / f"people.{suffix}"))
    result = flame_db.match(path, **ROLES)
    assert answer(result) == answer(flame_db.match(FRAME, **ROLES))
    assert result.units().city.tolist() == FRAME.city.tolist()
    with open(path, "r+b") as file:
        file.truncate(file.seek(0, 2) // 3 | 1)
    with pytest.raises(flame_db.InputError, match="people"):
        flame_db.match(path, **ROLES)


def test_declared_missing_values_are_missing_and_labels_name_the_levels(tmp_path):
    labels = {
        "t": {1: "Treated", 2: "Control"},
        "b": {0: "north", 1: "south", 2: "O'Hare", 9: "refused"},
        "z": {-1: "unknown"},
    }
    saved = FRAME.assign(t=2 - FRAME.t, b=FRAME.b.mask(FRAME.id < 5, 9), z=FRAME.z.fillna(-1))
    pyreadstat.write_sav(
        saved, str(tmp_path / "survey.sav"), variable_value_labels=labels, missing_ranges={"b": [9], "z": [-1]}
    )
    result = flame_db.match(tmp_path / "survey.sav", by="b", **ROLES)
    assert result.units()[["b", "z"]].isna().sum().tolist() == [5, 1]
    assert set(result.effects(by="b").subgroup) == {"north", "south", "O'Hare", "(missing)"}
    assert result.summary()["units"]["treated"] == FRAME.t.sum()


def write_catalogue(path):
    """Made with ReadStat. Its one format, ARM, calls 1 Treated and 2 Control."""
    path.write_bytes(gzip.decompress(Path(__file__).with_name("arm.sas7bcat.gz").read_bytes()))
    return path


@pytest.mark.parametrize(("written", "name"), [("ARM", "formats"), ("ARM8.", "people"), ("arm.", "elsewhere")])
def test_a_sas_catalogue_labels_the_values(tmp_path, written, name):
    path, catalogue = tmp_path / "people.xpt", write_catalogue(tmp_path / f"{name}.sas7bcat")
    pyreadstat.write_xport(FRAME.assign(t=2 - FRAME.t), str(path), variable_format={"t": written})
    result = flame_db.match(path, **ROLES, **({"catalog": catalogue} if name == "elsewhere" else {}))
    assert result.summary()["units"]["treated"] == FRAME.t.sum()


def test_a_catalogue_that_is_of_no_use_is_told(tmp_path):
    path, catalogue = tmp_path / "people.xpt", write_catalogue(tmp_path / "other.sas7bcat")
    pyreadstat.write_xport(FRAME, str(path))
    warnings = flame_db.match(path, catalog=catalogue, **ROLES).summary()["warnings"]
    assert any("Check --catalog" in text for text in warnings)
    catalogue.write_text("no catalogue")
    with pytest.raises(flame_db.InputError, match="as a SAS catalogue"):
        flame_db.match(path, catalog=catalogue, **ROLES)


def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch):
    pyreadstat.write_sav(FRAME, str(tmp_path / "people.sav"))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    for source, options in ((tmp_path / "people.sav", {}), (FRAME, {"output": tmp_path / "units.dta"})):
        with pytest.raises(flame_db.InputError, match=r"flame-db\[formats\]"):
            flame_db.match(source, **ROLES, **options)


@pytest.mark.parametrize("suffix", ["dta", "sav", "xlsx"])
def test_output_keeps_names_text_dates_and_long_ids(tmp_path, suffix):
    frame = FRAME.assign(id=FRAME.id + 2**60, day=pd.Timestamp("2024-02-01") + pd.to_timedelta(FRAME.a, "D"))
    frame["Age (years)"], path = np.where(FRAME.b, "=1+1", "größe"), tmp_path / f"units.{suffix}"
    units = flame_db.match(frame, output=path, **ROLES).units()
    if suffix == "xlsx":
        assert {cell.data_type for row in openpyxl.load_workbook(path).active for cell in row} <= {"s", "n", "d"}
        found = pd.read_excel(path, dtype={"id": str})
    else:
        found, facts = (pyreadstat.read_dta if suffix == "dta" else pyreadstat.read_sav)(str(path))
        found = found.rename(columns=facts.column_names_to_labels)
    assert list(found) == list(units)
    assert found.id.tolist() == frame.id.astype(str).tolist()
    for name in ("Age (years)", "day"):
        assert found[name].tolist() == frame[name].tolist()
    assert found.flame_balanced_att.tolist() == pytest.approx(units.flame_balanced_att.tolist())


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_reserved_name_is_changed_and_an_infinite_value_is_missing(tmp_path, suffix):
    frame = FRAME.assign(str5=np.where(FRAME.id == 3, np.inf, FRAME.a), strL=FRAME.b, strength=FRAME.b)
    flame_db.match(frame, output=(path := tmp_path / f"units.{suffix}"), **ROLES)
    found, _ = (pyreadstat.read_dta if suffix == "dta" else pyreadstat.read_sav)(str(path))
    assert {"v_str5", "v_strL", "strength"} <= set(found)
    assert found.v_str5.isna().tolist() == (FRAME.id == 3).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["dta", "sav", "xlsx", "csv", "parquet"])
@pytest.mark.parametrize("room", [0.2, 0.999])
def test_a_full_disk_gives_an_error_and_leaves_nothing(tmp_path, monkeypatch, suffix, room):
    """No file may grow past a share of what is needed, which fails writes as a full disk does."""
    result, path = flame_db.match(FRAME, **ROLES), tmp_path / f"units.{suffix}"
    result.write_units(path)
    size, before = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    path.unlink()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(room * size), before[1]))
    try:
        with pytest.raises(flame_db.StoreError, match="Free space"):
            result.write_units(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert list(tmp_path.iterdir()) == []

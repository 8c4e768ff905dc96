"""Folders, patterns and partitions mean the same on this machine and in S3."""

import datetime
import glob

import numpy as np
import pandas as pd
import pytest

import flame_db
from flame_db import InputError
from tests.helpers import answer, random_table

ROLES = {"treatment": "t", "outcome": "y", "id": "id"}
FRAME = random_table(4, 180, (3, 2))
THIRDS = [FRAME[start : start + 60] for start in (0, 60, 120)]


def ids_at(location):
    return flame_db.match(location, **ROLES, max_rounds=0, outcome_model="none").units().id.tolist()


def test_a_pattern_reads_what_a_shell_finds(place, tmp_path_factory):
    names = [
        "g/now.parquet",
        "g/archive/old.parquet",
        "g/archive/deep/older.parquet",
        "g/.hidden.parquet",
        "h/now.parquet",
    ]
    mirror = tmp_path_factory.mktemp("mirror")
    for number, name in enumerate(names):
        place.save(name, FRAME[FRAME.id % len(names) == number])
        (mirror / name).parent.mkdir(parents=True, exist_ok=True)
        (mirror / name).touch()
    for pattern in ("g/*.parquet", "g/**/*.parquet", "*/now.parquet", "g/*/ol?.parquet", "[g]/**", "g/.h*"):
        found = {names.index(name) for name in glob.glob(pattern, root_dir=mirror, recursive=True) if name in names}
        assert sorted(ids_at(place.url(pattern))) == [row for row in FRAME.id if row % len(names) in found]


def test_files_with_no_suffix_are_known_by_their_first_bytes_and_others_are_named(place):
    for name, rows in zip(("part-0.parquet", "20240101_00000_abcde", "000001_0"), THIRDS, strict=True):
        place.save(f"table/{name}", rows)
    place.save("table/_temporary/0/part-1.parquet", THIRDS[0])
    for name, content in (
        ("_SUCCESS", b""),
        ("old_$folder$", b""),
        ("000002_0", b"7,1,0.5\n"),
        ("README.md", b"Hello"),
    ):
        place.write(f"table/{name}", content)
    summary = flame_db.match(place.url("table"), **ROLES).summary()
    assert answer(summary) == answer(flame_db.match(FRAME, **ROLES))
    assert any("'000002_0', 'README.md'." in text for text in summary["warnings"])
    assert any("'_temporary/0/part-1.parquet'" in text for text in summary["notices"])
    assert ids_at(place.url("table/**/*.parquet")) == THIRDS[0].id.tolist()


@pytest.mark.parametrize("form", ["parquet", "csv", "feather"])
def test_partitions_are_columns_of_the_same_types_in_every_form(place, form):
    keys = {
        "a": [0, 1, 2],
        "day": [datetime.date(2024, 1, day) for day in (1, 2, 3)],
        "region": ["01", "1", "001"],
        "_city": ["Köln", "a/b=c", None],
    }
    written = keys | {"_city": ["K%C3%B6ln", "a%2Fb%3Dc", "__HIVE_DEFAULT_PARTITION__"]}
    for part in range(3):
        folder = "/".join(f"{key}={values[part]}" for key, values in written.items())
        place.save(f"table/{folder}/p.{form}", FRAME[FRAME.a == part].drop(columns="a"), form)
    whole = FRAME.assign(**{key: np.array(values, object)[FRAME.a] for key, values in keys.items() if key != "a"})
    expected = flame_db.match(whole, **ROLES)
    for location in ("table", f"table/**/*.{form}"):
        result = flame_db.match(place.url(location), **ROLES)
        assert answer(result) == answer(expected)
        units = result.units().sort_values("id", ignore_index=True)
        pd.testing.assert_frame_equal(units[list(keys)], expected.units()[list(keys)])
    assert len(flame_db.match(place.url("table"), query="FROM source WHERE a > 0", **ROLES).units()) == sum(FRAME.a > 0)


def test_files_that_are_partitioned_differently_are_refused(place):
    place.save("table/region=0/p.csv", THIRDS[0], "csv")
    place.save("table/p.csv", THIRDS[1], "csv")
    with pytest.raises(InputError, match="differ in the partitions 'region'"):
        flame_db.match(place.url("table"), **ROLES)


def test_text_files_are_converted_wherever_they_lie(place):
    for name, rows in (("all", FRAME), ("part 1", FRAME[:99]), ("part 2", FRAME[99:])):
        place.write(f"text/{name}.csv", rows.to_csv(sep=";", decimal=",", index=False).encode("utf-16"))
    for location in ("text/all.csv", "text/part*.csv"):
        assert answer(flame_db.match(place.url(location), **ROLES)) == answer(flame_db.match(FRAME, **ROLES))
    with pytest.raises(InputError, match=r"There is no.* at .*absent\.csv"):
        flame_db.match(place.url("absent.csv"), **ROLES)


def test_a_link_never_makes_a_file_count_twice(tmp_path):
    (tmp_path / "2024").mkdir()
    FRAME.to_csv(tmp_path / "2024/rows.csv", index=False)
    (tmp_path / "latest").symlink_to(tmp_path / "2024")
    (tmp_path / "2024/up").symlink_to(tmp_path)
    for location in (tmp_path, tmp_path / "*/rows.csv", tmp_path / "**/*.csv"):
        assert ids_at(location) == FRAME.id.tolist()


def test_keys_in_a_url_are_refused_and_not_shown():
    with pytest.raises(InputError, match="takes no keys") as refusal:
        flame_db.match("s3://me:s3cret-key@lake/parts", **ROLES)
    assert "s3cret" not in str(refusal.value)

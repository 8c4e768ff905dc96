"""Delta and Iceberg tables give their current rows or are refused, on this machine and in S3."""

import os

import pyarrow as pa
import pytest

import flame_db
from flame_db import InputError
from flame_db.sources.files import columnar
from tests.helpers import answer, random_table, withheld

pytestmark = pytest.mark.places
FRAME = random_table(4, 300, (2, 3)).assign(note="unused")
OPTIONS = {"treatment": "t", "outcome": "y", "id": "id", "covariates": "a,b"}
CURRENT = FRAME[FRAME.id % 4 > 0]
TABLE = "shop/people"


@pytest.fixture(scope="module")
def expected():
    return answer(flame_db.match(CURRENT, **OPTIONS))


def write_delta(place, tmp_path, name=TABLE):
    from deltalake import DeltaTable, write_deltalake

    storage = {"AWS_ALLOW_HTTP": "true"} if place.scheme else None
    write_deltalake(place.url(name), FRAME, partition_by=["a"], storage_options=storage)
    DeltaTable(place.url(name), storage_options=storage).delete("id % 4 = 0")


def new_iceberg_table(place, tmp_path, name):
    from pyiceberg.catalog.sql import SqlCatalog

    storage = {"s3.endpoint": os.environ["AWS_ENDPOINT_URL"], "s3.region": "us-east-1"} if place.scheme else {}
    catalogue = SqlCatalog("tests", uri=f"sqlite:///{tmp_path}/catalogue.db", warehouse=place.url(""), **storage)
    catalogue.create_namespace_if_not_exists("shop")
    rows = pa.Table.from_pandas(FRAME)
    table = catalogue.create_table(("shop", f"t{len(catalogue.list_tables('shop'))}"), rows.schema, place.url(name))
    table.append(rows)
    return table


def write_iceberg(place, tmp_path, name=TABLE):
    from pyiceberg.expressions import In

    new_iceberg_table(place, tmp_path, name).delete(In("id", range(0, 300, 4)))


@pytest.mark.parametrize("write", [write_delta, write_iceberg])
def test_a_table_gives_its_current_rows_and_only_the_needed_columns(write, place, tmp_path, expected, monkeypatch):
    write(place, tmp_path)
    read, spooled = [], columnar._spooled
    monkeypatch.setattr(
        columnar, "_spooled", lambda table, names, *rest: read.append(names) or spooled(table, names, *rest)
    )
    assert answer(flame_db.match(place.url(TABLE), **OPTIONS)) == expected
    assert answer(flame_db.match(place.url(TABLE), query="SELECT id, t, y, a, b FROM source", **OPTIONS)) == expected
    # A text with no role might be a cluster.
    assert [sorted(names) for names in read] == [["a", "b", "id", "note", "t", "y"], ["a", "b", "id", "t", "y"]]


@pytest.mark.parametrize(("write", "inner"), [(write_delta, "a=1"), (write_iceberg, "data")])
def test_a_tables_files_are_not_read_past_its_log(write, inner, place, tmp_path):
    write(place, tmp_path)
    for location in (f"{TABLE}/{inner}", f"{TABLE}/*/*.parquet", "shop", "**/*.parquet"):
        with pytest.raises(InputError, match=f"table {place.url(TABLE)}, whose folders also hold deleted"):
            flame_db.match(place.url(location), **OPTIONS)
    one_file = f"{TABLE}/{inner}/{place.names_in(f'{TABLE}/{inner}')[0]}"
    with withheld("data", "may hold deleted rows"):
        flame_db.match(place.url(one_file), **OPTIONS | {"covariates": "b"})


def test_two_iceberg_tables_under_one_prefix_are_named(place, tmp_path):
    write_iceberg(place, tmp_path)
    new_iceberg_table(place, tmp_path, "shop/others")
    with pytest.raises(InputError, match=r"shop/others and the Iceberg table .*shop/people"):
        flame_db.match(place.url("shop"), **OPTIONS)


def test_an_iceberg_hint_that_lags_is_scanned_on_from(place, tmp_path, expected):
    write_iceberg(place, tmp_path)
    for version, name in enumerate(name for name in place.names_in(f"{TABLE}/metadata") if name.endswith(".json")):
        place.write(f"by_hadoop/metadata/v{version + 1}.metadata.json", place.read(f"{TABLE}/metadata/{name}"))
    place.write("by_hadoop/metadata/version-hint.text", b"2\n")
    assert answer(flame_db.match(place.url("by_hadoop"), **OPTIONS)) == expected


def test_an_iceberg_table_that_was_made_again_in_place_needs_its_metadata_file(place, tmp_path):
    write_iceberg(place, tmp_path)
    again = new_iceberg_table(place, tmp_path, TABLE)
    with pytest.raises(InputError, match="dropped and made again"):
        flame_db.match(place.url(TABLE), **OPTIONS)
    assert len(flame_db.match(again.metadata_location, **OPTIONS).units()) == len(FRAME)

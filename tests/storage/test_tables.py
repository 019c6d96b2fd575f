import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from necf_jax import InputError
from necf_jax.storage.tables import read_table, write_table

NAMES = st.text("=+-@'\",; \t\r\n07aé相") | st.text()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@given(names=st.lists(NAMES, min_size=1, max_size=5))
def test_tables_round_trip_and_hold_no_formula(folder, names):
    write_table(folder / "table.csv", ["row", "name"], enumerate(names))
    assert [row["name"] for row in read_table(folder / "table.csv", ["name"])] == names
    with (folder / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for _, cell in csv.reader(file))


def test_a_table_keeps_file_names_that_are_not_utf8(tmp_path):
    write_table(tmp_path / "table.csv", ["path"], [{"path": "caf\udce9.jpg"}])
    assert read_table(tmp_path / "table.csv") == [{"path": "caf\udce9.jpg"}]


def test_a_table_saved_again_by_a_spreadsheet(tmp_path):
    (tmp_path / "table.csv").write_bytes("Path;Camera\r\né.dng;'=1\r\n;\r\n".encode("utf-16"))
    assert read_table(tmp_path / "table.csv", ["path", "camera"]) == [{"path": "é.dng", "camera": "=1"}]
    with pytest.raises(InputError, match="columns path, fingerprint"):
        read_table(tmp_path / "table.csv", ["path", "fingerprint"])

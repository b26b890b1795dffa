import csv
import json

import numpy as np
import pandas as pd
import pytest

from maxent_irl import InputError, Network, Trips, read_trips
from maxent_irl.io.writers import atomic, write_csv, write_json, write_trips

IDS = ["007", "1 100002", "=1+1", "'=x", "@home", "-5", "+a", 'say "hi", twice', "NA", "9007199254740993123", "Å"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(RuntimeError), atomic(tmp_path / "a.txt") as draft:
        draft.write_text("half")
        raise RuntimeError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]
    with pytest.raises(InputError, match="cannot be written"):
        write_json({}, tmp_path / "a.txt" / "b.json")


def test_json_is_strict(tmp_path):
    write_json({"a": np.array([1.5, np.nan]), "b": (np.int64(2), -np.inf), 3: "Å"}, tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_bytes()) == {"a": [1.5, None], "b": [2, None], "3": "Å"}


def test_no_cell_is_a_formula_and_numbers_stay_numbers(tmp_path):
    write_csv(pd.DataFrame({"=name": ["=1+1", "\t@a", "-5", "x\r=1", None], "flow": -0.5}), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        names, flows = zip(*csv.reader(file), strict=True)
    assert names == ("'=name", "'=1+1", "'@a", "-5", "x\n=1", "")
    assert set(flows[1:]) == {"-0.5"}


def test_trips_round_trip_with_any_ids(tmp_path):
    number = np.arange(len(IDS))
    network = Network(pd.DataFrame({"link_id": IDS, "from_node_id": number, "to_node_id": number + 1}))
    table = pd.DataFrame({"trip_id": ["=a", "007"], "weight": [0.1 + 0.2, 2], "purpose": ["-", "work"]})
    write_trips(Trips(network, [IDS, IDS[3:5]], table), tmp_path / "trips.csv")
    trips = read_trips(tmp_path / "trips.csv", network)
    assert trips.routes == [IDS, IDS[3:5]]
    assert trips.table.to_dict("list") == table.to_dict("list")

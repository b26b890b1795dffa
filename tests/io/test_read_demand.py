import h5py
import numpy as np
import pandas as pd
import pytest

from maxent_irl import InputError, Network, read_demand

NETWORK = Network(pd.DataFrame({"link_id": list("abc"), "from_node_id": [1, 2, 30], "to_node_id": [2, 30, 1]}))
IDS = [1, 2, 30]
MATRIX = np.array([[0, 1.5, 2], [3, 0, 4], [5, 6, 7]])
EXPECTED = {(str(o), str(d)): MATRIX[i, j] for i, o in enumerate(IDS) for j, d in enumerate(IDS) if MATRIX[i, j]}
TNTP = """<NUMBER OF ZONES> 3
<TOTAL OD FLOW> 28.5
<END OF METADATA>
Origin 1
 2 : 1.5; 30:2;
~ a comment
Origin\t2
 1 : 3;   30 : 4
ORIGIN 30  1 : 5; 2 : 6; 30 : 7;
"""


def volumes(demand):
    return {(o, d): v for o, d, v in demand.table[["origin", "destination", "demand"]].to_numpy().tolist() if v}


def omx(path, matrices, lookups):
    with h5py.File(path, "w") as file:
        for group, arrays in (("data", matrices), ("lookup", lookups)):
            for name, array in arrays.items():
                file[f"{group}/{name}"] = array
    return path


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("od.csv", "origin,destination,demand\n" + "".join(f"{o},{d},{v}\n" for (o, d), v in EXPECTED.items())),
        ("od.csv", "volume,d_zone_id,o_zone_id\n" + "".join(f"{v},{d},{o}\n" for (o, d), v in EXPECTED.items())),
        ("od.csv", ",1,2,30\n1,0,1.5,2\n2,3,0,4\n30,5,6,7\n"),
        ("od.csv", "Morning peak;;;\nfrom/to;30;1;2\n1;2;;1,5\n2;4;3;\n30;7;5;6\n"),
        ("od.txt", "origin 1.0 2e+00 30\n30 5 6 7\n1 0 1.5 2\n2 3 0 4\n"),
        ("t_trips.tntp", TNTP),
    ],
)
def test_every_layout_gives_the_same_demand(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert volumes(read_demand(tmp_path / name, NETWORK)) == EXPECTED


def test_a_frame_as_a_matrix_and_its_workbook(tmp_path):
    frame = pd.DataFrame(MATRIX, IDS, IDS)
    frame.to_excel(tmp_path / "od.xlsx")
    assert volumes(read_demand(frame, NETWORK)) == volumes(read_demand(tmp_path / "od.xlsx", NETWORK)) == EXPECTED


def test_text_ids_keep_their_case_in_a_matrix():
    network = Network(pd.DataFrame({"link_id": [1], "from_node_id": ["North End"], "to_node_id": ["B"]}))
    frame = pd.DataFrame({"zone": ["North End", "B"], "North End": [0, 0], "B": [4, 0]})
    assert volumes(read_demand(frame, network)) == {("North End", "B"): 4}


def test_other_columns_are_mapped_or_kept():
    frame = pd.DataFrame({"von": [1], "nach": [2], "pkw": [3.0], "income": [9]})
    demand = read_demand(frame, NETWORK, columns={"origin": "von", "destination": "nach", "demand": "pkw"})
    assert demand.table.iloc[0].tolist() == ["1", "2", 3, 9]


def test_omx_asks_which_matrix_and_lookup(tmp_path):
    path = omx(tmp_path / "od.omx", {"am": MATRIX, "pm": MATRIX.T}, {"taz": np.array(IDS, "S"), "district": [1, 1, 2]})
    with pytest.raises(InputError, match=r"am, pm.*data.matrix"):
        read_demand(path, NETWORK)
    with pytest.raises(InputError, match=r"data.lookup"):
        read_demand(path, NETWORK, matrix="am")
    with pytest.raises(InputError, match="zone '1' twice"):
        read_demand(path, NETWORK, matrix="am", lookup="district")
    assert volumes(read_demand(path, NETWORK, matrix="am", lookup="taz")) == EXPECTED


def test_omx_zones_count_from_one_and_a_huge_matrix_is_refused(tmp_path):
    assert volumes(read_demand(omx(tmp_path / "od.omx", {"am": MATRIX[:2, :2]}, {}), NETWORK)) == {
        ("1", "2"): 1.5,
        ("2", "1"): 3,
    }
    with h5py.File(tmp_path / "od.omx", "w") as file:
        file.create_dataset("data/am", (10**6, 10**6), "f8", chunks=(100, 100))
    with pytest.raises(InputError, match="over the limit"):
        read_demand(tmp_path / "od.omx", NETWORK)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("od.csv", "origin,destination,demand\n1,2,1\n1,9,1\n", "line 3: the destination '9' is not among"),
        ("od.csv", "origin,destination,demand\n1,2,-1\n", "line 2: the demand is negative"),
        ("od.csv", "origin,destination,demand\n1,2,\n", "line 2, column 'demand'"),
        ("od.csv", "origin,destination,am,pm\n1,2,1,1\n", "data.demand_columns"),
        ("od.csv", ",1,2\n1,0,1\n2,many,0\n", "line 3, column 'to 1'"),
        ("od.csv", "1,2,1\n2,1,1\n1,1,2\n", "has no header"),
        ("t_trips.tntp", TNTP.partition("ORIGIN")[0], "sums to 10.5, but its <TOTAL OD FLOW> is 28.5"),
        ("t_trips.tntp", TNTP.replace("30:2", "30 2"), "line 5: '30 2' does not belong"),
    ],
)
def test_a_fault_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_demand(tmp_path / name, NETWORK)

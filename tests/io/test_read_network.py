import pandas as pd
import pytest

from maxent_irl import InputError, read_network, read_trips

GMNS = {
    "config.csv": "dataset_name,short_length,long_length,speed,crs\ntown,meter,kilometer,kph,3067\n",
    "node.csv": "node_id,x_coord,y_coord,node_type,zone_id\n1,0,0,,\n2,1000,0,,\n3,1000,1000,,\n4,2000,0,centroid,Z\n",
    "geometry.csv": 'geometry_id,geometry\ng,"LINESTRING (1000 0, 500 -9, 0 0)"\n',
    "link.csv": """link_id,from_node_id,to_node_id,directed,geometry_id,dir_flag,length,free_speed,grade,allowed_uses
a,1,2,FALSE,g,-1,1,60,2,
b,3,2,false,,,1,30,0,"WALK, BIKE"
c,2,4,true,,,1,20,0,motor
d,4,2,,,,1,20,0,motor
""",
    "use_group.csv": 'use_group,uses\nmotor,"cars, truck"\ncars,"sov, hov2"\n',
    "movement.csv": """mvmt_id,node_id,ib_link_id,ob_link_id,type,penalty,allowed_uses
1,2,a,b,left,10,bike
2,2,a,c,thru,,
3,2,a,c,thru,,
4,2,b,a,right,5,
5,2,d,a,thru,,
""",
}
TNTP = """<NUMBER OF ZONES> 2
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<END OF METADATA>

~ Init node  Term node  Capacity  Length  Free Flow Time  B  Power  Speed limit  Toll  Type ;
1 3 100 1 0 0.15 4 0 0 1 ;
~ 9 9 a link that is commented out
3 2 100 2 5 0.15 4 0 7 1;
2 3 100 3 6 0.15 4 0 0 1
3 1 100 4 0 0.15 4 0 0 1 ; ~ a remark
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def turns(network):
    return set(network.turns["from_link_id"] + ">" + network.turns["to_link_id"])


def table(header, *rows):
    return pd.DataFrame(rows or [("x", 1, 2), ("y", 2, 3)], columns=header.split())


@pytest.mark.parametrize(
    "header",
    ["id u v", "fid O D", "EdgeID source target", "link from to", "link_no FROMNODE TONODE", "arc A_node B_node"],
)
def test_common_names_are_recognised(header):
    assert turns(read_network(table(header))) == {"x>y"}


def test_other_names_are_mapped_in_every_table():
    network = read_network(
        table("nr von nach m length", ("x", 1, 2, 5.0, 0), ("y", 2, 3, 6.0, 0)),
        table("knoten rechts hoch", (1, 0, 0), (2, 9, 0), (3, 9, 9)),
        table("erst dann", ("x", "y")),
        columns={"link_id": "NR", "from_node_id": "von", "to_node_id": "nach", "length": "m", "node_id": "knoten"}
        | {"x_coord": "rechts", "y_coord": "hoch", "from_link_id": "erst", "to_link_id": "dann"},
    )
    assert network.features(["length", "left_turn"]).tolist() == [[6, 1]]


def test_links_without_ids_are_numbered_unless_a_column_may_hold_them():
    assert read_network(table("from to", (1, 2), (2, 3))).link_ids.tolist() == ["1", "2"]
    with pytest.raises(InputError, match=r"link_id:road.*link_id:null"):
        read_network(table("road from to"))
    assert read_network(table("road from to"), columns={"link_id": None}).link_ids.tolist() == ["1", "2"]


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("id von nach", {}, r"no column from_node_id.*data.columns=\{from_node_id:NAME\}"),
        ("id from source", {}, "which column is from_node_id, 'from' or 'source'"),
        ("id from to", {"columns": {"length": "len"}}, "no column 'len'"),
        ("id from to", {"columns": {"x_coord": "x"}}, "no node table"),
        ("id from to", {"columns": ["id"]}, "Map our names"),
        ("id from to", {"drop_columns": ["cnt"]}, "no column 'cnt'"),
        ("id from to", {"mode": "bike"}, "no column allowed_uses"),
        ("id from to", {"mode": "fly"}, "drive, bike, walk"),
        ("id from to", {"layer": "roads"}, "data.layer"),
    ],
)
def test_no_setting_is_ignored_and_no_column_guessed(header, options, message):
    with pytest.raises(InputError, match=message):
        read_network(table(header), **options)


def test_gmns_directions_shapes_and_units(tmp_path):
    network = read_network(write(tmp_path, GMNS))
    links = network.links.set_index("link_id")
    assert links.index.tolist() == ["a", "a:r", "b", "b:r", "c", "d"]
    assert links.loc["a:r", ["from_node_id", "to_node_id", "grade"]].tolist() == ["2", "1", -2]
    assert links.loc[["a", "a:r"], "geometry"].tolist() == [
        "LINESTRING (0 0, 500 -9, 1000 0)",
        "LINESTRING (1000 0, 500 -9, 0 0)",
    ]
    assert links["travel_time"].tolist() == pytest.approx([1, 1, 2, 2, 3, 3])
    assert network.settings["crs"] == "EPSG:3067"
    assert network.nodes["is_centroid"].tolist() == [False, False, False, True]
    assert network.features(["penalty"])[:, 0].tolist() == [10, 0, 5, 0]


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        (None, {"a>b:r", "a>c", "b>a:r", "d>a:r"}),
        ("drive", {"a>c", "d>a:r"}),
        ("bike", {"a>b:r", "b>a:r"}),
        ("walk", {"b>a:r"}),
    ],
)
def test_gmns_movements_are_the_turns_of_each_mode(tmp_path, mode, expected):
    write(tmp_path, GMNS)
    files = [tmp_path / name for name in ("link.csv", "node.csv", "movement.csv")]
    assert turns(read_network(tmp_path, mode=mode)) == turns(read_network(*files, mode=mode)) == expected


def test_a_node_without_movements_permits_all_but_u_turns(caplog):
    links = table("link_id from to", ("a", 1, 2), ("b", 2, 3), ("c", 3, 2), ("d", 3, 4), ("e", 2, 1))
    movements = table("mvmt_id node_id ib_link_id ob_link_id", (1, 2, "a", "b"), (2, 2, "a", "d"))
    assert turns(read_network(links, turns=movements)) == {"a>b", "b>d"}
    assert "link a does not lead into link d" in caplog.text


def test_trips_need_not_say_which_way_they_take_an_undirected_link(tmp_path):
    trips = read_trips(pd.DataFrame({"links": ["a b", "b a", "d a:r", "a"]}), read_network(write(tmp_path, GMNS)))
    assert trips.routes == [["a", "b:r"], ["b", "a:r"], ["d", "a:r"], ["a"]]


def test_tntp_with_blanks_comments_and_a_node_file_without_header(tmp_path):
    network = read_network(write(tmp_path, {"t_net.tntp": TNTP, "t_node.tntp": "1 0 0 ;\n2 9 0 ;\n3 5 5 ;\n"}))
    assert turns(network) == {"1>2", "1>4", "3>2", "3>4"}
    assert network.link_features(["travel_time", "toll"]).tolist() == [[0, 0], [5, 7], [6, 0], [0, 0]]
    assert network.links.index.tolist() == [7, 9, 10, 11]
    assert network.nodes["x_coord"].tolist() == [0, 9, 5]


def test_a_cut_tntp_file_is_noticed(tmp_path):
    write(tmp_path, {"t_net.tntp": TNTP.partition("3 1 100")[0]})
    with pytest.raises(InputError, match="has 3 links, but its <NUMBER OF LINKS> is 4"):
        read_network(tmp_path)


def test_matlab_triplets(tmp_path):
    files = {
        "linkIncidence.txt": "1 2 1\n1.0e+00 3.0e+00 1.0e+00\n2 4 1\n3 4 1\n",
        "ATTRIBUTEestimatedtime.txt": "1\t3\t4\n1\t2\t2\n3\t4\t0\n",
        "ATTRIBUTEturnangles.txt": "1 2 -1.5\n1 3 3.14\n",
        "obs.txt": "1 1 4\n2 1 4\n1 2 1\n2 2 3\n1 3 2\n2 3 4\n1 4 4\n",
    }
    network = read_network(write(tmp_path, files))
    features = network.features(["travel_time", "left_turn", "u_turn", "link_constant"])
    assert features.tolist() == [[2, 1, 0, 1], [4, 0, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0]]
    assert read_trips(tmp_path / "obs.txt", network).routes == [["1", "2", "4"], ["3", "4"]]
    with pytest.raises(InputError, match="row 1 does not read 'destination"):
        read_trips(write(tmp_path, {"obs.txt": files["obs.txt"][:-6]}) / "obs.txt", network)
    with pytest.raises(InputError, match="give it a header"):
        read_network(write(tmp_path, {"edges.txt": "1 2 0.5\n2 3 1.5\n"}) / "edges.txt")

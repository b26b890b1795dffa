"""Seeded damage to small files of every format: the readers succeed or raise InputError, and never warn or crash."""

import gzip
import io
import os
import random
import re
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

from maxent_irl import InputError, read_demand, read_network, read_trips

ROUNDS = int(os.environ.get("MAXENT_IRL_TEST_ROUNDS", 15))
LINKS = b"link_id,from_node_id,to_node_id,length\n1,1,2,1.5\n2,2,3,2\n3,3,1,0.5\n4,2,1,7\n"
FRAME = pd.read_csv(io.BytesIO(LINKS))
NETWORK = read_network(FRAME)
TOKENS = [
    b"",
    b" ",
    b"\n",
    b",",
    b";",
    b"\t",
    b'"',
    b"\0",
    b"\xff",
    b"-1",
    b"0",
    b"nan",
    b"inf",
    b"1e999",
    b"1,5",
    b"x",
]
TOKENS += [
    b"9" * 30,
    b"1e+30",
    b"~",
    b"<",
    b":",
    b"[",
    b"(",
    b"true",
    b"link_id",
    b"\xc2\xa0",
    b"1.0",
    b"2",
    b"\xc2\xb2",
]


def binary(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def write_omx(buffer):
    with h5py.File(buffer, "w") as file:
        file["data/cars"], file["lookup/taz"] = np.ones((3, 3)), [1, 2, 3]


def write_zip(buffer):
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("link.csv"), LINKS)


def network_in_folder(path):
    network = read_network(path.parent, mode="bike" if (path.parent / "movement.csv").exists() else None)
    return network.features(["travel_time", "left_turn"])


def network(path):
    return read_network(path).features(["length"])


def trips(path):
    return read_trips(path, NETWORK, bridge_gaps=True, bad_trips="skip").weights


def demand(path):
    return read_demand(path, NETWORK).volume


GMNS = {
    "link.csv": b"link_id,from_node_id,to_node_id,directed,geometry_id,dir_flag,length,free_speed,allowed_uses\n"
    b"a,1,2,0,g,-1,1,30,all\nb,2,3,1,,,1,30,bike\n",
    "node.csv": b"node_id,x_coord,y_coord,node_type\n1,0,0,centroid\n2,900,0,\n3,900,900,\n",
    "geometry.csv": b'geometry_id,geometry\ng,"LINESTRING (900 0, 0 0)"\n',
    "movement.csv": b"mvmt_id,node_id,ib_link_id,ob_link_id,type,penalty\n1,2,a,b,left,3\n2,2,a,a,uturn,\n",
    "config.csv": b"long_length,short_length,speed,crs\nkm,meter,kph,\n",
    "use_group.csv": b'use_group,uses\nall,"bike,walk"\n',
}
TNTP = {
    "t_net.tntp": b"<NUMBER OF ZONES> 1\n<FIRST THRU NODE> 2\n<NUMBER OF LINKS> 2\n<END OF METADATA>\n"
    b"~\tinit\tterm\tcap\tlen\tfft\tb\tpower\ttoll\t;\n\t1\t2\t9\t1\t1\t0.15\t4\t0\t;\n\t2\t3\t9\t1\t1\t0.15\t4\t0\t;\n",
    "t_node.tntp": b"node\tx\ty\t;\n1\t0\t0\t;\n2\t9\t0\t;\n3\t9\t9\t;\n",
}
MATLAB = {
    "linkIncidence.txt": b"1 2 1\n2 1 1\n2 3 1\n",
    "ATTRIBUTEestimatedtime.txt": b"1 2 0.5\n2 1 0.25\n",
    "ATTRIBUTEturnangles.txt": b"1 2 -1.5\n2 1 3.14\n",
}
CASES = {
    "links": (network, {"link.csv": LINKS}),
    "continental": (network, {"link.csv": LINKS.replace(b",", b";").replace(b".", b",")}),
    "utf-16": (network, {"link.csv": LINKS.decode().encode("utf-16")}),
    "gzip": (network, {"link.csv.gz": gzip.compress(LINKS, mtime=0)}),
    "zip": (network, {"link.zip": binary(write_zip)}),
    "parquet": (network, {"link.parquet": binary(FRAME.to_parquet)}),
    "workbook": (network, {"link.xlsx": binary(FRAME.to_excel)}),
    "gmns": (network_in_folder, GMNS),
    "tntp": (network_in_folder, TNTP),
    "matlab": (network_in_folder, MATLAB),
    "long trips": (trips, {"t.csv": b"trip_id,seq,link_id,weight\n1,1,1,2\n1,2,2,2\n2,1,3,1\n2,2,2,1\n"}),
    "long nodes": (trips, {"t.csv": b"trip_id,node_id\n1,1\n1,3\n2,3\n2,1\n"}),
    "paths": (trips, {"t.csv": b'trip_id,path,user_id\n1,"[4,1,2]",a\n2,"[3,1,4]",b\n'}),
    "node lists": (trips, {"t.csv": b"nodes\n1 2 3\n3 2\n"}),
    "observations": (trips, {"t.txt": b"1 1 2\n1 2 1\n1 3 2\n2 1 3\n2 2 3\n"}),
    "long demand": (demand, {"d.csv": b"origin,destination,demand\n1,2,3.5\n2,3,1\n"}),
    "matrix": (demand, {"d.csv": b",1,2\n1,0,3.5\n2,1,0\n"}),
    "tntp demand": (demand, {"d.tntp": b"<TOTAL OD FLOW> 5\nOrigin 1\n2 : 1.5; 3 : 2.5;\nOrigin 2\n1 : 1;\n"}),
    "omx": (demand, {"d.omx": binary(write_omx)}),
}


def damaged(content, chance):
    """Cut the file short, or drop, repeat, replace or insert a line or a word."""
    for _ in range(chance.randint(1, 3)):
        pieces = content.splitlines(True) if chance.random() < 0.3 else re.split(rb"([\s,;])", content)
        at, token = chance.randrange(len(pieces) + 1), chance.choice(TOKENS)
        before, piece, after = pieces[:at], pieces[at : at + 1], pieces[at + 1 :]
        middle = chance.choice([[], piece * 2, [token], [token], [token, *piece], None])
        content = b"".join(before if middle is None else before + middle + after)
    return content


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", CASES)
def test_damage_gives_a_clear_error_or_finite_numbers(tmp_path, case):
    read, files = CASES[case]
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert len(read(tmp_path / name))
    chance, refusals = random.Random(case), []
    for _ in range(ROUNDS):
        name = chance.choice(list(files))
        (tmp_path / name).write_bytes(damaged(files[name], chance))
        try:
            assert np.isfinite(np.asarray(read(tmp_path / name))).all()
        except InputError as error:
            refusals.append(str(error))
        (tmp_path / name).write_bytes(files[name])
    assert refusals
    assert max(map(len, refusals)) < 2000

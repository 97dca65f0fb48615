import os
import shutil
import sqlite3
import struct
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from bag_formats import FORMATS, ROS1, data_file, serialized, split, store
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.writer import Writer as McapWriter
from sample_messages import START, Messages, sweep

from trn_nav.bags import parts, storage
from trn_nav.bags.reader import Bag
from trn_nav.errors import InputError

MAKERS = {True: Messages(ros1=True), False: Messages()}
CHUNK = 20_000


def maker(name):
    return MAKERS["ros1" in name]


def recording(name, count=100, points=700):
    make, rng = maker(name), np.random.default_rng(0)
    rows = [("/tf_static", START, make.mount("lidar", (1, 0, 0, 0, 0, 0, 1)))]
    for stamp in range(START, START + count * 10**8, 10**8):
        rows += [("/imu", stamp + n, make.imu(stamp + n, rng.normal(size=3))) for n in (1, 2, 3)]
        rows += [("/points", stamp + 3, make.cloud(stamp, rng.normal(size=(points, 3))))]
    return serialized(make, rows)


def written(folder, name, **size):
    rows = recording(name, **size)
    return store(folder, name, maker(name), rows, CHUNK), rows


def read(path, since=0):
    with Bag(path) as bag:
        rows = [(m.topic.name, m.topic.msgtype, m.received, m.data) for m in bag.messages(bag.topics, since)]
        return rows, bag.damage, sum(topic.count for topic in bag.topics)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_back_what_was_written(tmp_path, name):
    path, rows = written(tmp_path, name)
    assert read(path) == read(data_file(path)) == (rows, "", len(rows))
    assert read(path, since=rows[201][2])[0] == rows[201:]
    with Bag(path) as bag:
        assert (bag.ros1, bag.start, bag.end) == ("ros1" in name, START, rows[-1][2])


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_cut_at_70_percent_gives_what_is_whole_and_stays_as_it_is(tmp_path, name):
    path, rows = written(tmp_path, name)
    os.truncate(file := data_file(path), file.stat().st_size * 7 // 10)
    before = snapshot(tmp_path)
    found, damage, count = read(path)
    # In sqlite3 the tail of a large message may lie beyond small ones that came later.
    assert found == [row for row in rows if row in found] and found[:-4] == rows[: count - 4]
    assert 0.6 < count / len(rows) < 0.75
    assert f"{file} is cut short" in damage and f"after {count} messages" in damage
    assert snapshot(tmp_path) == before


def test_a_cut_sqlite_file_is_read_although_its_inner_pages_are_gone(tmp_path):
    path, rows = written(tmp_path, "sqlite3", count=700, points=250)
    os.truncate(file := data_file(path), file.stat().st_size // 2)
    with closing(sqlite3.connect(f"{file.as_uri()}?immutable=1", uri=True)) as database:
        database.execute("PRAGMA writable_schema=ON")  # the most forgiving that SQLite gets
        with pytest.raises(sqlite3.DatabaseError):
            database.execute("SELECT data FROM messages").fetchone()
    found = read(path)[0]
    assert found == rows[: len(found)] and len(found) > 0.48 * len(rows)


@pytest.mark.parametrize("name", ROS1)
def test_a_ros1_recorder_that_was_killed_leaves_no_index_and_an_open_chunk(tmp_path, name):
    path, rows = written(tmp_path, name)
    data = bytearray(path.read_bytes())
    at = data.index(b"index_pos=") + 10
    data[at : at + 8] = bytes(8)
    at = data.rindex(b"\x09\0\0\0size=") + 9
    end = at + 8 + struct.unpack_from("<I", data, at + 4)[0]
    data[at : at + 8] = bytes(8)
    path.unlink()
    path.with_suffix(".bag.active").write_bytes(data[:end])
    found, damage, _ = read(tmp_path)
    assert found == rows and "never closed" in damage


@pytest.mark.parametrize("name", ["lone zstd", "lone unchunked", "ros1", "sqlite3"])
def test_a_tail_of_zeros_as_a_power_cut_leaves(tmp_path, name):
    path, rows = written(tmp_path, name)
    size = (file := data_file(path)).stat().st_size
    os.truncate(file, size // 2)
    os.truncate(file, size)
    found, damage, _ = read(path)
    assert found[: len(rows) * 4 // 10] == rows[: len(rows) * 4 // 10] and "is damaged" in damage


@pytest.mark.parametrize("name", ["lone zstd", "lone lz4", "ros1 bz2"])
def test_a_bad_chunk_costs_only_its_own_messages(tmp_path, name):
    path, rows = written(tmp_path, name)
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 8] = bytes(8)
    path.write_bytes(data)
    found, damage, _ = read(path)
    assert set(found) < set(rows) and len(found) >= len(rows) - 13 and "damaged between bytes" in damage


def test_messages_left_in_a_write_ahead_log(tmp_path):
    path, rows = written(tmp_path / "live", "sqlite3", count=2)
    with closing(sqlite3.connect(data_file(path), isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode=WAL")
        database.execute("INSERT INTO messages VALUES (NULL, 2, ?, ?)", (START + 10**9, rows[1][3]))
        crashed = shutil.copytree(path, tmp_path / "crashed")
    before = snapshot(crashed)
    assert read(crashed)[0] == [*rows, (*rows[1][:2], START + 10**9, rows[1][3])]
    assert snapshot(crashed) == before


@pytest.mark.parametrize("name", ["mcap", "sqlite3 file", "sqlite3 message", "ros1"])
def test_a_split_recording_with_an_empty_last_part(tmp_path, name):
    rows = recording(name, count=12, points=10)
    path = split(tmp_path, name, maker(name), rows, 11)
    assert read(path) == (rows, "", len(rows))
    first = next(path.glob("run_0.*"))
    (last := path / first.name.replace("_0", "_11")).touch()
    assert read(path) == (rows, f"{last} is empty.", len(rows))


def test_metadata_tells_which_files_belong_and_which_are_missing(tmp_path):
    path, rows = written(tmp_path, "mcap", count=2)
    (path / "other.mcap").touch()
    listing = "rosbag2_bagfile_information: {relative_file_paths: [run/run.mcap, run_1.mcap]}"
    (path / "metadata.yaml").write_text(listing)
    assert read(path)[:2] == (rows, f"{path / 'run_1.mcap'} is missing.")


@pytest.mark.parametrize(
    "content",
    [b"", b"\xff\0{", b"a: [", b"[" * 5000, b"#" * (parts.MAX_METADATA + 1), b"!!python/name:os.abort"],
    ids=["empty", "binary", "cut", "nested", "huge", "code"],
)
def test_broken_metadata_does_no_harm(tmp_path, content):
    path, rows = written(tmp_path, "sqlite3 message", count=2)
    (path / "metadata.yaml").write_bytes(content)
    assert read(path) == (rows, "", len(rows))


def test_overlapping_chunks_are_merged_by_receive_time(tmp_path):
    rows = recording("mcap", count=20)
    path = store(tmp_path, "lone zstd", None, sorted(rows, key=lambda row: row[0]), CHUNK)
    assert read(path)[0] == rows


def test_a_bag_of_no_messages_opens(tmp_path):
    assert read(store(tmp_path, "mcap", None, [])) == ([], "", 0)


def test_a_topic_in_another_encoding_is_not_taken_for_ours(tmp_path):
    with (tmp_path / "run.mcap").open("wb") as file:
        (writer := McapWriter(file)).start()
        schema = writer.register_schema("sensor_msgs/msg/Imu", "jsonschema", b"")
        writer.add_message(writer.register_channel("/imu", "json", schema), 1, b"{}", 1)
        writer.finish()
    assert read(tmp_path)[0] == [("/imu", "sensor_msgs/msg/Imu (json)", 1, b"{}")]


@pytest.mark.parametrize("name", ["lone zstd", "lone unchunked", "ros1 bz2", "ros1", "sqlite3"])
def test_a_record_past_the_limit_is_skipped_and_named(tmp_path, monkeypatch, name):
    make, rows = maker(name), recording(name, count=3)
    large = serialized(make, [("/points", START + 10**9, make.cloud(START, 0 * sweep(300_000)[0]))])
    path = store(tmp_path, name, make, rows + large, 100)
    monkeypatch.setattr(storage, "MAX_RECORD", 2_000_000)
    found, damage, _ = read(path)
    assert found == rows and "over the limit of 2,000,000" in damage


def test_what_swells_past_the_limits_is_not_unpacked(tmp_path, monkeypatch):
    rows = [("/imu", "sensor_msgs/msg/Imu", START, bytes(20_000_000))]
    messages, file = (store(tmp_path / n, f"mcap {n}", MAKERS[False], rows) for n in ("message", "file"))
    for module in (storage, parts):
        monkeypatch.setattr(module, "MAX_RECORD", 2_000_000)
    with Bag(messages) as bag:
        (raw,) = bag.messages(bag.topics)
        assert len(raw.data) < 10_000 and bag.deserialize(raw) is None
    with pytest.raises(InputError, match="unpacks to over 1000 times its size"):
        Bag(file)


EDITS = st.lists(
    st.tuples(
        st.integers(0, 10**6),
        st.binary(min_size=1, max_size=4) | st.sampled_from([bytes(8), b"\xff" * 8, b"\xff\xff\xff\x3f"]),
    ),
    max_size=6,
)


@pytest.mark.parametrize("name", FORMATS)
def test_malformed_files_give_messages_or_our_own_error_in_little_memory(tmp_path, name):
    file = data_file(written(tmp_path, name, count=2, points=400 if "sqlite3" in name else 5)[0])
    whole, outcomes = file.read_bytes(), set()
    places = np.flatnonzero((bytes_ := np.frombuffer(whole, np.uint8)) * (bytes_ != ord(" ")))  # not padding

    @settings(max_examples=int(os.environ.get("TRN_NAV_FUZZ", 60)))
    @given(EDITS, st.none() | st.integers(0, len(whole)))
    def check(edits, cut):
        data = bytearray(whole)
        for n, patch in edits:
            at = places[n * 7919 % len(places)]
            data[at : at + len(patch)] = patch
        file.write_bytes(data[:cut])
        tracemalloc.start()
        try:
            outcomes.add("damaged" if read(file)[1] else "whole")
        except InputError:
            outcomes.add("refused")
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 30e6

    check()
    assert {"whole", "refused"} <= outcomes

"""Reading and writing configs: encodings, bases, changes, old names and error messages."""

import pytest
import yaml

import starris_torch as st
from starris_torch.files.config import config_text, packaged_names, parse_changes, read_config

TEXT = "# für λ/4\nlink:\n  snr_db: 1e-3\n  bandwidth_hz: 3.5e9\n"
TEXT += "bs:\n  antennas: 016\ntraining:\n  steps: 1e3\n"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252", "replace"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("  ", "\t").encode(),
        TEXT.upper().encode(),
        TEXT.replace("bs:\n  antennas", "bs.antennas").encode(),
    ],
)
def test_configs_as_people_save_them(data, tmp_path):
    (tmp_path / "mine.yaml").write_bytes(data)
    changes = {
        "link.snr_db": 0.001,
        "link.bandwidth_hz": 3.5e9,
        "bs.antennas": 16,
        "training.steps": 1000,
    }
    (tmp_path / "plain.yaml").write_text(yaml.safe_dump(changes))
    found = read_config(tmp_path / "mine.yaml")
    assert found == read_config(tmp_path / "plain.yaml")
    assert (found.link.snr_db, found.link.bandwidth_hz) == (0.001, 3.5e9)
    assert (found.bs.antennas, found.training.steps) == (16, 1000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("link: {snr: 3}", r"link\.snr; did you mean link\.snr_db"),
        ("snr_db: 3", r"did you mean link\.snr_db"),
        ("lnk: {snr_db: 3}", "did you mean link"),
        ("link: 3", "link is a section"),
        ("link:\n  snr_db: 3\n  SNR_dB: 4", "snr_db is repeated on line 3"),
        ("link: {snr_db: 3}\nlink.snr_db: 4", r"link\.snr_db is repeated"),
        ("bs: {antennas: 0}", r"bs\.antennas cannot be 0"),
        ("bs: {antennas: 2.5}", r"bs\.antennas cannot be 2\.5"),
        ("bs: {antennas: yes}", r"bs\.antennas cannot be True"),
        ("link: {snr_db: .nan}", r"link\.snr_db cannot be nan"),
        ("cases: {snr_db: [70, 50]}", r"cases\.snr_db.*\[low, high\]"),
        ("users: {transmit: 0, reflect: 0}", r"users\.transmit"),
        ("link: {pilot_length: 2}", "fewer pilots"),
        ("surface: {position_m: [0, 0]}", "must not coincide"),
        ("link: [", "not valid YAML"),
        ("seed: !!python/name:os.getcwd", "not valid YAML"),
        ("- 1", "mapping"),
        ("base: mine.yaml", "leads back"),
        ("format_version: 99", "upgrade"),
    ],
)
def test_mistakes_are_named(text, message, tmp_path):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(st.InputError, match=rf"mine\.yaml: .*{message}"):
        st.load(tmp_path / "mine.yaml")


@pytest.mark.parametrize("name", packaged_names())
def test_a_resolved_config_reads_back(name, tmp_path):
    (tmp_path / "resolved.yaml").write_text(config_text(read_config(name)))
    assert read_config(tmp_path / "resolved.yaml") == read_config(name)


def test_changes_win_over_the_file_and_the_file_over_its_base(tmp_path):
    (tmp_path / "first.yaml").write_text("base: exact\nseed: 1\nbs: {antennas: 4}")
    (tmp_path / "second.yaml").write_text("base: first.yaml\nseed: 2\nlink: {direct: true}")
    config = read_config(tmp_path / "second.yaml", parse_changes(["Link.Direct=false"]))
    assert (config.design.sinr, config.bs.antennas, config.seed, config.link.direct) == (
        "exact",
        4,
        2,
        False,
    )


old_keys = pytest.mark.parametrize(
    ("key", "old"),
    [
        ("bs_ris.rician_db", "feed.rician_db"),
        ("ris_user.blockage_db", "onward.blockage_db"),
        ("cases.los_probability", "cases.sight_probability"),
    ],
)


@old_keys
def test_a_files_old_key_overrides_and_is_overridden_as_the_new_one(key, old, tmp_path):
    expected = {value: read_config("street", {key: value}) for value in (0.2, 0.3)}
    first, second = tmp_path / "first.yaml", tmp_path / "second.yaml"
    for one, other in ((key, old), (old, key)):
        section, name = other.split(".")
        first.write_text(f"base: street\n{one}: 0.1")
        second.write_text(f"base: first.yaml\n{section}: {{{name}: 0.2}}")
        assert read_config(second) == expected[0.2] != expected[0.3]
        assert read_config(second, {key: 0.3}) == expected[0.3]


@old_keys
def test_messages_name_the_key(key, old):
    for config, changes in (("street", {key: "x"}), ("paper", {key: 1})):
        with pytest.raises(st.InputError, match=key):
            read_config(config, changes)
    with pytest.raises(st.InputError, match=old.split(".")[0]):
        read_config("street", {old: 1})


def test_a_section_under_both_its_names_is_repeated(tmp_path):
    (tmp_path / "x.yaml").write_text("base: street\nFeed: {rician_db: 3}\nbs_ris: {spread_deg: 4}")
    with pytest.raises(st.InputError, match="bs_ris is repeated under its earlier name"):
        read_config(tmp_path / "x.yaml")


def test_a_file_may_have_the_base_sight(tmp_path):
    (tmp_path / "x.yaml").write_text("base: sight")
    assert read_config(tmp_path / "x.yaml") == read_config("los")

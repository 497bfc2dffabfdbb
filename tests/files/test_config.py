import pytest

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
    assert read_config(tmp_path / "mine.yaml") == read_config("paper", changes)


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
        ("format_version: 2", "upgrade"),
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

"""Text however it was saved, tables, preference files and the choice of a beam."""

import tracemalloc
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tps_cli.commissioning.importing.output_factors import read_factor_sheets
from tps_cli.core.energy import Energy
from tps_cli.core.errors import InputError
from tps_cli.core.notices import collect_warnings
from tps_cli.formats.beam_folder import BeamFolder, choose_beam
from tps_cli.formats.files import check_outputs, decode, files_in, read_bytes, replacing
from tps_cli.formats.preference_text import read_tokens
from tps_cli.formats.preferences import find_beam_data, read_preferences
from tps_cli.formats.tables import format_table, parse_number, read_table

TABLE = Path("table.csv")
FINITE = st.floats(-1e9, 1e9)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "file.txt"

    def save(text):
        path.write_text(text, encoding="utf-8")
        return path

    return save


@given(
    st.lists(st.text("abc 1,°µ", min_size=4), min_size=1),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_text_is_the_same_however_it_was_saved(lines, encoding, ending):
    assert decode(ending.join(lines).encode(encoding)) == "\n".join(lines)


def test_an_output_appears_whole_or_not_at_all(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(KeyError), replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyError
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.txt", "old")]
    with replacing(path) as scratch:
        scratch.write_text("new")
    assert path.read_text() == "new"


def test_outputs_replace_no_input_folder_or_one_another(tmp_path):
    path = tmp_path / "in.txt"
    path.write_text("12345")
    for outputs in ([tmp_path / ".." / tmp_path.name / "in.txt"], [tmp_path], [tmp_path / "a"] * 2):
        with pytest.raises(InputError):
            check_outputs(outputs, [path])
    for unreadable, words in ((path, "limit"), (tmp_path, "folder"), (tmp_path / "absent", "no such")):
        with pytest.raises(InputError, match=words):
            read_bytes(unreadable, limit=4)


def test_a_folder_offers_no_hidden_files_locks_or_backups(tmp_path):
    for name in ("b", "sub/a", ".git/c", "._b", "~$b.xlsx", "pdd.csv.1.bak"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert files_in(tmp_path) == [tmp_path / "b", tmp_path / "sub" / "a"]


@given(st.lists(st.tuples(FINITE, FINITE), min_size=1), st.sampled_from([",.", ";,", ";.", "\t.", " ."]))
def test_a_table_survives_any_dialect(rows, dialect):
    text = format_table(["Depth (cm)", "dose"], rows).translate(str.maketrans(",.", dialect))
    text = text.replace("Depth (cm)", '"Depth (cm)"')
    table = read_table(TABLE, ["dose", "depth_cm"], f"A title\n\n{text}\n")
    assert list(zip(table.numbers("depth_cm"), table.numbers("dose"), strict=True)) == [
        pytest.approx(row, rel=1e-9) for row in rows
    ]


@pytest.mark.parametrize("text", ["nan", "inf", "1e999", "1_0", "0x10", "", "1.2.3", "\uff15"])
def test_only_finite_decimal_numbers_are_numbers(text):
    assert parse_number(text) is None


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("", 1),
        ("a,c\n1,2", 1),
        ("a,b", 1),
        ("a,b\n\n1,x", 3),
        ("a,b\n1", 2),
        ("a,b\n1,2,3", 2),
        ('a,b\n.5,"1,234"', 2),
    ],
)
def test_a_bad_table_is_refused_by_its_line(text, line):
    with pytest.raises(InputError) as refusal:
        read_table(TABLE, ["a", "b"], text).numbers("b")
    assert refusal.value.line == line


@settings(max_examples=100)
@given(
    st.sampled_from(["", "x,y,factor\n", "Y\\X;5;10\n", "side of\n", "\t5\t10\n5\t1\n"]),
    st.text(',;\t \n"#x150.-e\0', max_size=60),
)
def test_any_text_is_read_as_a_table_or_refused(saved, heading, body):
    for read in (lambda path: read_table(path, ["x", "y"]).numbers("y"), read_factor_sheets):
        try:
            with collect_warnings():
                read(saved(heading + body))
        except InputError as error:
            assert error.line


GAPS = st.sampled_from([" ", "\n", "\t", " // 7 /* \n", "/* 7 /* <* */\n 8 */", "/**/"])
VALUES = st.text("ab1.\\:", min_size=1) | st.text("ab /", min_size=1).map(lambda text: f"a {text} b")


@given(st.lists(st.tuples(GAPS, VALUES)))
def test_values_are_found_between_any_comments_on_their_lines(saved, pieces):
    text, expected = "", []
    for gap, value in pieces:
        text += gap + (f"<*{value}*>" if " " in value else value)
        expected.append((value, text.count("\n") + 1))
    assert [(token.text, token.line) for token in read_tokens(saved(text))] == expected


@pytest.mark.parametrize("text", ["1\n/* /* */", "1\n<* a", "1\n*/", "1\n" + "/*" * 999])
def test_an_unbalanced_mark_is_refused_by_its_line(saved, text):
    with pytest.raises(InputError, match="line 2"):
        read_tokens(saved(text))


def test_preferences_are_read_and_an_early_end_warns(tmp_path):
    (tmp_path / "DefaultDoseAlgorithm.txt").write_text("3 0 24 0,2 1.5")
    (tmp_path / "DefaultCalculationMatrixSpacing.txt").write_text("1 0.3")
    with collect_warnings() as warnings:
        found = read_preferences(tmp_path)
    assert (found.algorithm, found.azimuth_angles, found.first_step_cm, found.last_step_cm) == (
        "pb",
        24,
        0.2,
        1.5,
    )
    assert (found.spacing_across_cm, found.spacing_along_cm, found.rotation_increment_deg) == (0.3, 0.5, 10)
    assert ["stops early" in warning for warning in warnings] == [True]


@pytest.mark.parametrize(
    "text", ["\n4 1", "3\n3", "3 1\n37", "3 1\n8.5", "3 1 18\n0.6", "3 1 18 .1\n2.1", "3 1 8 .1 1\n1"]
)
def test_a_bad_preference_is_refused_by_its_line(tmp_path, text):
    (tmp_path / "DefaultDoseAlgorithm.txt").write_text(text)
    with collect_warnings(), pytest.raises(InputError, match=r"DefaultDoseAlgorithm\.txt, line 2"):
        read_preferences(tmp_path)


@pytest.mark.usefixtures("tps")
def test_pointers_lead_from_the_current_or_the_home_directory_to_the_beam_data():
    with pytest.raises(InputError, match="`beam_data"):
        find_beam_data()
    for start in (Path("home"), Path()):
        (start / "my resources" / "beams").mkdir(parents=True)
        (start / "rlresources.dir.loc").write_text("<*my resources*> // relative")
        (start / "my resources" / "BeamData.loc").write_text(".\\beams")
        assert find_beam_data().samefile(start / "my resources" / "beams")


@given(
    st.integers(1, 25), st.booleans(), st.sampled_from(["{}", "{}MV", "x{:02d}", "{} mv ", "{}X-", "{}.0"])
)
def test_an_energy_is_known_by_all_its_names(mv, fff, form):
    energy = Energy.parse(form.format(mv) + "fff" * fff)
    assert energy == Energy(mv, fff) == Energy.parse(energy.folder_name) == Energy.parse(str(energy))


@pytest.mark.parametrize("text", ["", "0", "26", "-6", "6.5", "6MeV", "FFF"])
def test_other_energies_are_refused(text):
    with pytest.raises(InputError):
        Energy.parse(text)


def test_a_beam_is_chosen_only_when_it_is_clear_which(tmp_path):
    for name in ("a/X06", "a/X06FFF", "B/X18", "B/notes"):
        (tmp_path / name).mkdir(parents=True)
    assert choose_beam(tmp_path, "b", None).name == "B/X18"
    assert choose_beam(tmp_path, None, Energy(6)).name == "a/X06"
    assert choose_beam(tmp_path, "a", None, lambda _, names: names.index("a/X06FFF")).energy.fff
    with pytest.raises(InputError, match="a/X06, a/X06FFF"):
        choose_beam(tmp_path, "a", None)
    with pytest.raises(InputError, match="no 10 MV beam"):
        choose_beam(tmp_path, None, Energy(10))
    with pytest.raises(InputError, match="folder's name"):
        BeamFolder.named(tmp_path, "../a", Energy(6))


@pytest.mark.parametrize(
    "text", ["# x_cm in air\n# y_cm,x_cm\n2,1\n", "#,X (cm),Y (cm)\n7,1,2\n", "# y_cm x_cm\n2 1\n"]
)
def test_headings_may_start_with_a_hash(text):
    table = read_table(TABLE, ["x_cm", "y_cm"], text)
    assert (table.text("x_cm"), table.text("y_cm")) == (["1"], ["2"])


def test_reading_takes_the_memory_of_the_file_and_not_of_the_limit(saved):
    path = saved("small")
    tracemalloc.start()
    try:
        assert read_bytes(path, 10**8) == b"small"
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()

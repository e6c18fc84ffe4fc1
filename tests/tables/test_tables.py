import os
import threading
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmqkd_jax.model.common import LINK
from pmqkd_jax.model.messages import InputError, ModelWarning
from pmqkd_jax.model.quantities import Parameter
from pmqkd_jax.tables import reader
from pmqkd_jax.tables.cells import guarded, unguarded
from pmqkd_jax.tables.columns import CellError, NumberColumn
from pmqkd_jax.tables.decoding import read_bytes
from pmqkd_jax.tables.headers import Header
from pmqkd_jax.tables.reader import read_table

CLEAN = "name,distance_km,misalignment,rounds\nZürich,12.345,0.035,1e12\nLong,1200,0.06,inf\n"
EXPECTED = {
    "name": ["Zürich", "Long"],
    "distance_km": [12.345, 1200],
    "misalignment": [0.035, 0.06],
    "rounds": [1e12, np.inf],
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
COUNTS = {name: Parameter(name, whole=True) for name in ("sent", "clicks", "errors")}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "links.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **(options or {"numbers": LINK, "text": ["name"]}))

    return read


def listed(table):
    return {name: values.tolist() for name, values in table.columns.items()}


SAME_TABLE = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n") + "\x1a",
    "semicolons": GERMAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t").encode("utf-16"),
    "declared": "\ufeffsep=;\n" + GERMAN.replace("1200", "1.200"),
    "title": 'Links, "north\nExported;2030\n\nRounds\n# name,distance_km\n' + CLEAN,
    "header as a comment": "# made by savetxt\n# " + CLEAN,
    "comment below": CLEAN.replace("Long", "# next, the long one\n# note,,,\nLong"),
    "empty rows and columns": ",,\n" + "".join(f",{line},,\n, ,,,\n\n" for line in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " , "),
    "fenced": f"```csv\n{CLEAN}```\n",
    "spelt out": 'Name,"Distance\n(km)",MIS-ALIGNMENT [%], Rounds \nZürich,12.345,3.5,1E+12\nLong,"1,200",6%,Inf',
    "other units": "name,Distance (m),Misalignment %,rounds\nZürich,12345,3.5,10^12\nLong,1 200 000,6,∞\n",
    "cell units": "name,DistanceKm,misalignment,rounds\nZürich,12345 m,3.5 %,1×10¹²\nLong,1'200 km,.06,inf",
}


@pytest.mark.parametrize("variant", SAME_TABLE)
def test_files_as_people_save_them_give_the_clean_table(read, variant):
    assert listed(read(SAME_TABLE[variant])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("Attenuation (dB/km)\n0.17", {"attenuation_db_per_km": [0.17]}),
        ("Attenuation (dB per m)\n0.00017", {"attenuation_db_per_km": [0.17]}),
        ("Clock (MHz),Dark count (Hz)\n1250,10", {"clock_hz": [1.25e9], "dark_count_hz": [10]}),
        ("Clock rate (GHz);Dark count (cps)\n1,0;1.000", {"clock_hz": [1e9], "dark_count_hz": [1000]}),
        ("distance_km\n12,5\n7", {"distance_km": [12.5, 7]}),
        ("distance_km\n1.234", {"distance_km": [1.234]}),
        ("name;distance_km\na;1,234", {"name": ["a"], "distance_km": [1.234]}),
        ("name;distance_km\na;1,234\nb;0.5", {"name": ["a", "b"], "distance_km": [1234, 0.5]}),
        ("rounds\tdistance_km\n1.000.000\t1.234", {"rounds": [1e6], "distance_km": [1234]}),
        ("name\tmisalignment\na\t1,125%", {"name": ["a"], "misalignment": [0.01125]}),
        ("name,distance_km\n#1,5\n# 2,6\n#N/A,7", {"name": ["#1", "# 2", "#N/A"], "distance_km": [5, 6, 7]}),
        ("name\n#1\n#north\n# south", {"name": ["#1", "#north", "# south"]}),
        ("distance_km,name\n5\n6,gain", {"distance_km": [5, 6], "name": ["", "gain"]}),
    ],
)
def test_units_and_marks_are_resolved(read, content, expected):
    assert listed(read(content)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "Title\ndistance_km,dark_cuont\n1,2",
            "row 2: unknown column 'dark_cuont'; did you mean 'dark_count'",
        ),
        ("Title\ndistanse,dark_cuont\n1,2", "row 2: unknown column 'distanse'; did you mean 'distance_km'"),
        ("distance_km,roundz\n1,2\ndistance_km,rounds\n1,2", "unknown column 'roundz'"),
        ("distanse,roundz\n1,2\ndistance_km,rounds\n1,2", "row 2: there are values above the header"),
        ("misalignment,0.06\ndistance_km,rounds\n1,2", "unknown column '0.06'"),
        ("Distance\n100", "'Distance' has no unit"),
        ("Distance (miles)\n100", "unit 'miles' cannot be converted"),
        ("distance_km (m)\n100", "two different units"),
        ("Detector efficiency (dB)\n1", "unit 'dB' cannot be converted"),
        ("Dark count (mhz)\n100", "the unit 'mhz' cannot be converted"),
        ("dark_count\n100 km", "row 2, column dark_count: the unit 'km'"),
        ("Distance (m)\n5 km", "the cell is in km, but the header says m"),
        ("distance_km\n3%", "unit '%' cannot be converted"),
        ("distance_km,Distance (km)\n1,2", "are both distance_km"),
        ("name\tdistance_km\na\t1.234", "row 2, column distance_km: '1.234' is ambiguous.* 1234 or 1.2340"),
        ("name;distance_km\na;1.234", "'1.234' is ambiguous"),
        ('name,distance_km\na,"1,234"', "'1,234' is ambiguous"),
        ("misalignment;distance_km\n0.03;1,234", "'1,234' is ambiguous"),
        ("name;distance_km\na;0,5\nb;0.5\nc;1,234", "row 4, column distance_km: '1,234' is ambiguous"),
        ("distance_km,rounds\n12,5,1e12", "row 2: it has 3 cells, but the header has 2"),
        ("distance_km,rounds,epsilon\n5,6,\n1,200,6,", "row 3: it has 4 cells"),
        ("distance_km\n1,23,4", "cannot read '1,23,4'"),
        ("distance_km\n1 2", "cannot read '1 2'"),
        ("distance_km\n01.05.2030", "a date"),
        ("distance_km\n#DIV/0!", "error value"),
        ("distance_km,rounds\n#100,1e12", "never skipped as a comment"),
        ("rounds\n1e999", "too large a number"),
        (",distance_km\n0,100", "column 1 holds '0' but has no header"),
        ('distance_km,name\n1,"a\n2,b\n', "row 2: .* check its quotes"),
        ("1,2\n3,4", "no header"),
        ("distance_km\n\n", "no rows"),
        ("", "is empty"),
        ("x" * 200_000, "not a table"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_doubtful_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_rows_are_numbered_as_an_editor_shows_them(read):
    table = read('Title\n\nname,distance_km\n"two\nlines",1\n\nb,\nc,NaN\n')
    assert table.rows.tolist() == [4, 7, 8]
    assert table.where(1, "distance_km").endswith("links.csv, row 7, column distance_km")


def test_evidence_from_a_late_block_settles_an_early_cell(read):
    table = read("name\tdistance_km\na\t1.234\n" + "b\t7\n" * 2000 + "c\t0,5\n")
    assert table.columns["distance_km"][[0, 1, -1]].tolist() == [1234, 7, 0.5]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("9007199254740993,9562000,", [2**53 + 1, 9562000, None]),
        ('5.994E+11,"9,562,000","1,195"', [599400000000, 9562000, 1195]),
        ("5,994E+11;9.562.000;1.000", [599400000000, 9562000, 1000]),
        ("5.994E+11;9.562.000;1.195", [599400000000, 9562000, 1195]),
        ("900\t1,195\t1.195", [900, 1195, 1195]),
        ("900.0,1.000,0", [900, 1, 0]),
    ],
)
def test_whole_numbers_keep_every_digit(read, row, expected):
    header = next(mark for mark in "\t;," if mark in row).join(COUNTS)
    table = read(f"{header}\n{row}", numbers=COUNTS, text=(), exact=True)
    assert [table.whole_numbers[name][0] for name in COUNTS] == [count and Decimal(count) for count in expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sent,clicks\n900,53.5", "row 2, column clicks: 53.5 is not a whole number"),
        ("sent,clicks\n900,inf", "not a whole number"),
        ("sent,clicks\n9.5e9,53.125", "53.125 is not a whole number"),
        ("sent,clicks\n900,53.125", "ambiguous"),
        ("sent\tclicks\n9000\t1,000", "ambiguous"),
    ],
)
def test_a_fractional_count_is_never_taken_for_thousands(read, content, message):
    table = read(content, numbers=COUNTS, text=(), exact=True)
    assert message in table.faults[0] and table.whole_numbers["clicks"] == [None]


def test_another_code_page_is_not_garbled_silently(read):
    with pytest.warns(ModelWarning, match="Windows-1252"):
        assert listed(read("name,distance_km\nМосква,5".encode("cp1251")))["distance_km"] == [5]


def test_a_file_above_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(reader.MOST_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 1 GB"):
        read_table(tmp_path / "huge.csv", numbers=LINK, text=())


def test_the_limit_holds_for_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    writer = threading.Thread(target=pipe.write_bytes, args=(b"x" * 100,))
    writer.start()
    with pytest.raises(InputError, match="too large"):
        read_bytes(pipe, 99)
    writer.join()


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(
    st.lists(
        st.from_regex(r"[-+]?[0-9]{0,4}[.,]?[0-9]{0,4}(e-?[0-9]{1,3})?|inf|nan", fullmatch=True),
        min_size=1,
        max_size=3,
    )
)
def test_the_quick_path_reads_as_the_careful_one(cells):
    def outcome(all_text):
        column = NumberColumn(Header("distance_km", "", LINK["distance_km"]))
        try:
            column.extend(cells, all_text=all_text)
            return repr(column.finish(column.marks, None).tolist())
        except CellError as error:
            return str(error)

    assert outcome(True) == outcome(False)


@settings(derandomize=True, database=None, deadline=None)
@given(st.text("'=+-@ \t\ra\u200b", max_size=5))
def test_guarded_text_is_no_formula_and_comes_back(text):
    assert not guarded(text).startswith(("=", "+", "-", "@", "\t", "\r", " "))
    assert unguarded(guarded(text)) == text

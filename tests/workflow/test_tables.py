import numpy as np
import pytest
from support.workbooks import workbook
from support.workflows import PROBLEM, write_workflow

from hoqst_hpc.errors import HoqstWarning, InputError
from hoqst_hpc.workflow.bath_file import read_correlation_table, read_spectrum_table
from hoqst_hpc.workflow.load import load_workflow
from hoqst_hpc.workflow.schedule_file import read_schedule

HEADER = ["s", "A(s) (GHz)", "B(s) (GHz)"]
ROWS = [[0.0, 9.5, 0.25], [0.25, 4.125, 1.5], [0.5, 0.001, 3.75], [1.0, 0.0, 7.5]]
LINES = [",".join(map(str, row)) for row in [HEADER, *ROWS]]
CLEAN = "\n".join(LINES) + "\n"


def assert_is_the_schedule(schedule, factor=0.5):
    s, big_a, big_b = np.transpose(ROWS)
    np.testing.assert_allclose(schedule.a(s), factor * big_a, rtol=1e-12, atol=1e-15)
    np.testing.assert_allclose(schedule.b(s), factor * big_b, rtol=1e-12)


def saved(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r"),
    "code page": ("Größen\n" + CLEAN).encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '"' + '"\n"'.join(LINES).replace(",", '","').replace(".", ",") + '"',
    "spaces": "# " + CLEAN.replace(",", "   "),
    "header case": CLEAN.upper(),
    "bare names": CLEAN.replace(LINES[0], "S, a, b"),
    "title, gaps and a note": "Run 7, 2024\n\n" + "\n\n".join(LINES) + "\n,,\nSource: lab,,\n",
    "descending": "\n".join([LINES[0], *LINES[:0:-1]]),
    "repeated row": "\n".join([*LINES, LINES[-1]]),
    "other columns": "c,B(s) (GHz),s,A(s) (GHz)\n"
    + "".join(f"x,{b},{s},{a}\n" for s, a, b in ROWS),
    "MHz": "s,A/h [MHz],B_MHz\n" + "".join(f"{s},{a * 1e3},{b * 1e3}\n" for s, a, b in ROWS),
    "commented units": "# s A B\n# - MHz (kHz)\n# taken on Monday\n"
    + "".join(f"{s} {a * 1e3} {b * 1e6}\n" for s, a, b in ROWS),
    "commented units, with commas": "s,A,B (GHz)\n#,rad/ns,GHz\n"
    + "".join(f"{s},{a * 2 * np.pi},{b}\n" for s, a, b in ROWS),
    "a quantity in a title": "At 12 mK\n" + CLEAN.replace(LINES[0], "s,A,B"),
    "row of units": "s,A,B\n,MHz,GHz\n" + "".join(f"{s},{a * 1e3},{b}\n" for s, a, b in ROWS),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_schedule_reads_the_same_however_it_was_saved(tmp_path, content):
    assert_is_the_schedule(read_schedule(saved(tmp_path, content)))


REFUSED = {
    "no row of headings": "\n".join(LINES[1:]),
    "none like 'A": CLEAN.replace("A(s) (GHz)", "A(s) (mK)"),
    "line 3, column 'A.*'nan'": CLEAN.replace("4.125", "nan"),
    "line 3, column 'A.*empty cell": CLEAN.replace("4.125", ""),
    "line 3.*#REF": CLEAN.replace("0.25,4", "#REF!,4"),
    "line 2: found 6 cells": CLEAN.replace(".", ","),
    "line 3: found 3 cells": "s A B c\n0 9 1 0\n0.5 3 0.5\n1 0 7 1",
    "has a decimal comma": CLEAN.replace(",", ";").replace("9.5", "9,5"),
    "may mean 9500 or 9.5": "s\tA (MHz)\tB (MHz)\n0\t9,500\t250\n1\t0\t7,500",
    "line 7: s goes from 1 to 0.1": CLEAN + "\n0.1,8,1\n0.9,0,6\n",
    "head the same quantity": CLEAN.replace("B(s) (GHz)", "B(s) (GHz),A"),
    "fraction between 0 and 1": CLEAN.replace("1.0,", "100,"),
    "at least 2": "\n".join(LINES[:2]),
    "it is empty": "",
    "not a text file": b"\x89PNG\0\0\0\1",
    "cannot be read as an Excel": b"PK\x03\x04 cut short",
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=REFUSED)
def test_an_unclear_schedule_is_refused_with_the_cause(tmp_path, message, content):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read_schedule(saved(tmp_path, content))


@pytest.mark.parametrize("note", ["# energies in MHz", "# MHz MHz", "# - mK mK", "# in rad/ns"])
def test_a_unit_that_no_heading_takes_up_is_warned_of(tmp_path, note):
    text = "\n".join(["s A B", note, *LINES[1:]]).replace(",", " ")
    with pytest.warns(HoqstWarning, match="line 2 mentions .* is read as 'A"):
        read_schedule(saved(tmp_path, text))


BARE = "\n".join(LINES[1:]) + "\n"
WITHOUT_HEADINGS = {
    "commas": (BARE, "s A B", "GHz"),
    "savetxt": ("".join(f"{s:.18e} {a:.18e} {b:.18e}\n" for s, a, b in ROWS), "s A B", "GHz"),
    "decimal commas": (BARE.replace(",", ";").replace(".", ","), "s A B", "GHz"),
    "other headings": ("Run 7\nx,Delta,Eps\n# 1,2,3\n" + BARE, "s A B", "GHz"),
    "order": ("".join(f"{b * 1e3}\t7\t{s}\t{a * 1e3}\n" for s, a, b in ROWS), "B  s A", "MHz"),
    "rad/ns": (
        "".join(f"{s} {2 * np.pi * a} {2 * np.pi * b}\n" for s, a, b in ROWS),
        "s A B",
        "rad/ns",
    ),
}


@pytest.mark.parametrize(("text", "names", "unit"), WITHOUT_HEADINGS.values(), ids=WITHOUT_HEADINGS)
def test_the_call_can_name_the_columns_and_the_unit(tmp_path, text, names, unit):
    path = saved(tmp_path, text)
    assert_is_the_schedule(read_schedule(path, columns=names.split(" "), unit=unit))


def test_the_refusal_shows_lines_that_work_in_a_workflow(tmp_path):
    saved(tmp_path, BARE.replace("\n", ",5\n"))
    path = write_workflow(tmp_path, PROBLEM, ('builtin = "linear"', 'file = "table.csv"'))
    with pytest.raises(InputError, match="no row of headings") as refusal:
        load_workflow(path)
    lines = [line.strip() for line in str(refusal.value).split("\n") if line.startswith(" ")]
    assert lines == ['columns = ["s", "A", "B", ""]', 'unit = "GHz"']
    path.write_text(path.read_text().replace("[schedule]", "\n".join(["[schedule]", *lines])))
    assert_is_the_schedule(load_workflow(path).study.build().model.schedule)
    in_radians = load_workflow(path, ["schedule.unit=rad/ns", "schedule.scale=1"]).study.build()
    assert_is_the_schedule(in_radians.model.schedule, factor=1 / (2 * np.pi))


def test_a_unit_serves_headings_that_have_none(tmp_path):
    path = saved(tmp_path, CLEAN.replace(LINES[0], "s,A,B (MHz)"))
    assert_is_the_schedule(read_schedule(path, unit="MHz", scale=500))


NAMED = {"columns": ["s", "A", "B"], "unit": "GHz"}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (BARE, {"columns": ["s", "A", "B"]}, "unit: `columns` needs the unit"),
        (BARE, NAMED | {"unit": "mHz"}, "unit: .*Did you mean 'MHz'"),
        (BARE, NAMED | {"columns": "sAB"}, "columns: got 'sAB'"),
        (BARE, NAMED | {"columns": ["s", "A", "A"]}, "columns: got"),
        (BARE.replace("\n", ",5\n"), NAMED, "line 1: found 4 columns, but `columns` names 3"),
        (BARE.replace("9.5", "g.5"), NAMED, "line 1, column 'A': expected a finite"),
        (BARE.replace("9.5,0.25", "x,y"), NAMED, "line 1: correct this row"),
        (CLEAN, NAMED, "line 1: the file has headings of its own"),
        (CLEAN, {"unit": "rad/ns"}, "another unit than `unit` says"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        read_schedule(saved(tmp_path, text), **keys)


def test_a_sheet_without_headings_can_be_named(tmp_path):
    sheets = {"About": [["Notes"]], "Data": [[], *([None, *row] for row in ROWS)]}
    assert_is_the_schedule(read_schedule(workbook(tmp_path / "book.xlsx", sheets), **NAMED))


@pytest.mark.parametrize("suffix", [".xlsx", ".xls"])
@pytest.mark.parametrize("usual", ["Standard-Annealing Schedule", "processor-annealing-schedule"])
def test_a_workbook_gives_its_standard_sheet_unless_told_otherwise(tmp_path, suffix, usual):
    doubled = [HEADER, *([s, 2 * a, 2 * b] for s, a, b in ROWS)]
    sheets = {"About": [["Column A", "s"]], "Fast": doubled, usual: [["Title"], HEADER, *ROWS]}
    path = workbook(tmp_path / f"book{suffix}", sheets)
    assert_is_the_schedule(read_schedule(path))
    assert_is_the_schedule(read_schedule(path, sheet="fast"), factor=1)
    assert_is_the_schedule(read_schedule(path, scale=3), factor=3)
    with pytest.raises(InputError, match="Did you mean 'Fast'"):
        read_schedule(path, sheet="Fats")


@pytest.mark.parametrize("suffix", [".xlsx", ".xls"])
def test_a_workbook_is_never_guessed_at(tmp_path, suffix):
    table = [HEADER, *ROWS]
    for message, sheets in {
        "Choose one with `sheet`": {"one": table, "two": table},
        "no row of headings": {"Standard": ROWS, "Fast": table},
        "row 3": {"one": [HEADER, ROWS[0], [0.5, True, 1], ROWS[3]]},
    }.items():
        with pytest.raises(InputError, match=message):
            read_schedule(workbook(tmp_path / f"book{suffix}", sheets))


def test_bath_tables_are_converted_by_their_headings(tmp_path):
    path = saved(tmp_path, "gamma (1/µs);ω (rad/ns)\n5;0\n2,5;6,283185307179586\n")
    np.testing.assert_allclose(read_spectrum_table(path, None), [[0, 1], [5e-3, 2.5e-3]])
    path = saved(tmp_path, "time (ps),Re C(t) (1/us^2),Im C(t)\n0,4e6,0\n500,1e6,-2\n")
    np.testing.assert_allclose(read_correlation_table(path, None), [[0, 0.5], [4, 1], [0, -2]])
    with pytest.raises(InputError, match="none like 'frequency"):
        read_spectrum_table(saved(tmp_path, "omega,gamma\n0,1\n1,0\n"), None)

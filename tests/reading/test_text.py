"""Text that was laid out for people: prose, odd headers, flags and suffixes."""

import bz2

import numpy as np
import pytest

from wavets import DataWarning, WavetsError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")


def test_prose_above_and_words_after(files):
    with pytest.warns(DataWarning, match="words after the last column in 2 rows"):
        frame = read_table(files / "prose-above-and-trailing-note.txt")
    assert list(frame) == ["ds", "tmax", "rain", "sun"]
    assert frame["ds"].dt.month.tolist() == [*range(1, 13)] * 2
    np.testing.assert_array_equal(frame["sun"], [np.nan, np.nan, *range(92, 114)])


def test_notes_far_down_and_a_footer_with_numbers(read):
    rows = [f"{1900 + n // 12} {n % 12 + 1} {n}.5 1.0" for n in range(600)]
    rows[450] = "1937 7 450.5* 1.0# Change to the new site"
    text = (
        "Toyfield\nLocation 1627E 407N 87m\nMissing data (more than 2 days in month) is ---.\n"
        "yyyy mm tmax sun\n" + "\n".join(rows) + "\nSite closed\nExample : 0.40 deg-C or 0.72 F\n"
    )
    frame = read(text)
    assert list(frame) == ["ds", "tmax", "sun"]
    assert frame["tmax"].tolist() == [n + 0.5 for n in range(600)]


def test_blanks_in_aligned_columns_do_not_shift_the_rest(read):
    frame = read("year    a    b    c\n2001  1.5  2.5  3.5\n2002  4.5      16.5\n2003  7.5  8.5\n")
    np.testing.assert_array_equal(frame[["b", "c"]], [[2.5, 3.5], [np.nan, 16.5], [8.5, np.nan]])


def test_names_with_spaces_are_not_cut_as_notes(read):
    with pytest.raises(WavetsError, match="more fields"):
        read("city t y\nOslo 1 5\nOslo 2 6\nNew York 1 7\nOslo 3 8\n")


def test_header_with_another_separator(files):
    frame = read_table(files / "header-with-other-separator.txt")
    assert list(frame) == ["ds", "Nord", "Mitte", "Sued"]
    assert frame["ds"].tolist() == list(range(2001, 2021))
    assert frame.iloc[0].tolist() == [2001, 7, 8, 9]


@pytest.mark.parametrize(
    "above, sep",
    [
        ("Three regions of ours\nt, a, b", " "),
        ("In billions of marks\nSource: our bank\n\nt a b", " "),
        ("t a b", ";"),
        ("t,a,b", "\t"),
        ("# Source: us\n# t,a,b\n# \n", ","),
        ("t = time, in steps, from 1 / Zeit\na = one, in mm, or -1\n\n# t,a,b\n", ","),
        ("This file, which we made by hand last year, has, as ever, two values\nt,a,b", ","),
    ],
)
def test_headers_written_otherwise(read, above, sep):
    frame = read(above + "\n" + "".join(f"{n}{sep}{n}.5{sep}7.25\n" for n in range(1, 9)))
    assert list(frame) == ["ds", "a", "b"] and frame["a"].tolist() == [n + 1.5 for n in range(8)]


@pytest.mark.parametrize(
    "above, sep", [("Site,Toy\nwhen,a,b,remark", ","), ("Mean rain by year\nwhen a b", " ")]
)
def test_a_title_is_no_header_for_its_width_or_its_words(read, above, sep):
    frame = read(above + "\n" + "".join(f"2024-01-1{n}{sep}{n}.5{sep}7\n" for n in range(8)))
    assert list(frame)[:3] == ["ds", "a", "b"]


def test_header_repeated_by_joining_files(read):
    frame = read("".join(f"t,y\n{n},1.5\n{n + 1},2.5\n" for n in (0, 2, 4)))
    assert frame.to_dict("list") == {"ds": list(range(6)), "y": [1.5, 2.5] * 3}


def test_second_column_of_a_name_needs_names(read):
    text = "Jahr;Jahr;Nord\n2001;year;7.5\n2002;year;8.5\n"
    with pytest.raises(WavetsError, match="option names"):
        read(text)
    frame = read(text, names=["Jahr", "kind", "Nord"]).drop(columns="kind")
    assert frame.to_dict("list") == {"ds": [2001, 2002], "Nord": [7.5, 8.5]}


def test_marks_after_the_last_rows_of_a_file_without_a_header(read):
    rows = [f"{1900 + n // 12} {n % 12 + 1:02d} {n}.5 {'*' * (n > 497)}" for n in range(500)]
    assert read("\n".join(rows))["y"].tolist() == [n + 0.5 for n in range(500)]


def test_suffixes_multiply(files):
    volumes = read_table(files / "volume-suffix.csv")["Vol."]
    assert volumes[:3].tolist() == [1_250_000, 2250, 3_250_000]


@pytest.mark.parametrize(
    "cells, values",
    [
        (["950K", "2M", "-", "1B"], [950e3, 2e6, np.nan, 1e9]),
        (["1,25M", "830,5K", "12", "1,1 B"], [1.25e6, 830.5e3, 12, 1.1e9]),
        (["$1.5bn", "$2.25k", "$3", "$4"], [1.5e9, 2250, 3, 4]),
        (["1.5", "2.5E", "3.5 (p)", "4.5†"], [1.5, 2.5, 3.5, 4.5]),
        (["1M", "3M", "6M", "12M"], ["1M", "3M", "6M", "12M"]),
        (["1.5T", "3T"] * 3, ["1.5T", "3T"] * 3),
        (["1A", "2E", "3E", "4"], ["1A", "2E", "3E", "4"]),
        (["5 kg", "500 g", "2 kg", "1 kg"], ["5 kg", "500 g", "2 kg", "1 kg"]),
    ],
)
def test_what_may_follow_a_number(read, cells, values):
    frame = read("t;y\n" + "".join(f"{n};{cell}\n" for n, cell in enumerate(cells)))
    np.testing.assert_array_equal(frame["y"].tolist(), values)


def test_ids_that_differ_in_case_are_named(files):
    with pytest.warns(DataWarning, match="'North', 'NORTH' differ only in letter case"):
        read_table(files / "id-case.csv")


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(read, level):
    packed = bz2.compress(b"t,y\n1,2\n3,4\n", level)
    assert read(packed)["y"].tolist() == [2, 4]
    with pytest.raises(WavetsError, match="cannot be expanded"):
        read(packed[:20] + bytes(9) + packed[29:])


@pytest.mark.parametrize("name", ["São Paulo", "Temp °C", "Århus", "µg/m³", "£ sales"])
def test_western_names_keep_their_accents(read, name):
    with pytest.warns(DataWarning, match="read as cp1252"):
        assert name in read(f"t;{name}\n1;2\n".encode("cp1252"))


@pytest.mark.filterwarnings("error::wavets.DataWarning")
@pytest.mark.parametrize("name", ["é", "°C µg/m³ €", "犯告傅概"])
def test_utf8_is_never_taken_for_a_code_page(read, name):
    assert name in read(f"t;{name}\n1;2\n")


def test_utf16_without_a_mark_needs_the_option(read):
    data = "t,y\n1,2\n".encode("utf-16-le")
    with pytest.raises(WavetsError, match="option encoding"):
        read(data)
    assert read(data, encoding="utf-16-le")["y"][0] == 2

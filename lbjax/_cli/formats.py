"""Which kind of file this is, and whether it can be read at all."""

import re

MOST_BYTES, MOST_ROWS = 2**31, 10**8
SAVE_AGAIN = "open it in a spreadsheet and save it as .xlsx or CSV"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": f"an old or password-protected workbook (.xls): {SAVE_AGAIN}",
    b"\x1f\x8b": "compressed with gzip: unpack it with gunzip, or for R's .rds use write.csv",
    b"BZh9": "compressed with bzip2: unpack it with bunzip2",
    b"\xfd7zXZ": "compressed with xz: unpack it with unxz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it with unzstd",
    b"%PDF": "a PDF: copy its table into a spreadsheet and save it as CSV",
    b"$FL2": "an SPSS file: convert it with pandas.read_spss(...).to_csv(...)",
    b"<stata_dta>": "a Stata file: convert it with pandas.read_stata(...).to_csv(...)",
    b"ARROW1": "a Feather file: convert it with pandas.read_feather(...).to_csv(...)",
    b"SQLite format 3": "an SQLite database: export a table with sqlite3 -header -csv",
    b"\x93NUMPY": "a NumPy array: convert it with numpy.savetxt",
    b"\x89HDF": "an HDF5 file: convert it with pandas.read_hdf(...).to_csv(...)",
}
_MARKUP = {
    rb"\s*(\{\s*\"|\[\s*[{\[])": "JSON: convert it with pandas.read_json(...).to_csv(...)",
    rb"(?i)\s*<(!doctype|html|table|\?xml)": f"HTML or XML: {SAVE_AGAIN}",
}


def format_of(data: bytes) -> str:
    known = [what for start, what in _UNREAD.items() if data.startswith(start)]
    if known := known + [what for pattern, what in _MARKUP.items() if re.match(pattern, data)]:
        raise ValueError(f"it is {known[0]}")
    return {b"PK\x03\x04": "workbook", b"PAR1": "parquet"}.get(data[:4], "text")


def check_size(size: int = 0, rows: int = 0) -> None:
    if size > MOST_BYTES or rows > MOST_ROWS:
        limit = f"{MOST_BYTES // 2**30} GiB" if size > MOST_BYTES else f"{MOST_ROWS:,} rows"
        raise ValueError(f"it holds more than the limit of {limit}: split it, or draw a sample")

"""Reads a file's tables. The format is detected from the content, except for some of MNE's."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tempfile
import zipfile
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, TypeAlias, cast

import pandas as pd

from slgm_cvx.core.messages import DataError, Remedy, listed, printable
from slgm_cvx.reading.context import Log, Parts, ReadOptions, Table
from slgm_cvx.reading.gridded import netcdf_tables
from slgm_cvx.reading.guards import (
    check_cells,
    check_sheet,
    check_text,
    check_unpacked,
    reading,
    required,
)
from slgm_cvx.reading.lines import NotText, decoded, from_rows, from_text
from slgm_cvx.reading.matrices import array_parts, numpy_variables
from slgm_cvx.reading.records import is_json, json_tables, spss_table, stata_table
from slgm_cvx.reading.signals import signal_path, signals_at
from slgm_cvx.reading.text import as_part, blocks_in
from slgm_cvx.reading.variables import hdf5_variables, is_matlab, matlab_variables

Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str]

_CHUNK = 2**24
_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"\xfd7zXZ": lzma, rb"BZh\d1AY&SY": bz2}
_SIGNALS = {
    "edf": rb"0 {7}[ -~\x80-\xff]{160}\d\d\.\d\d\.(\d\d|yy)\d\d\.\d\d\.\d\d",
    "bdf": rb"\xffBIOSEMI",
    "fif": rb"\x00\x00\x00\x64\x00\x00\x00\x1f",
}


def source_name(source: Source | pd.DataFrame) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else printable(os.fspath(source))
    is_table = isinstance(source, pd.DataFrame)
    return "the table" if is_table else printable(str(getattr(source, "name", "the stream")))


def tables_in(source: Source | pd.DataFrame, options: ReadOptions, log: Log) -> list[Table]:
    if isinstance(source, pd.DataFrame):
        return [Table.of(source, options.transpose)]
    if not (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        raise TypeError(f"a source must be a path, a file or a table, not {type(source).__name__}")
    path = Path(source) if isinstance(source, str | os.PathLike) and source != "-" else None
    if header := path and signal_path(path):
        return _chosen(_only(signals_at(header, options.channels)), options, log)
    try:
        parts = _parts(_content(source), options, log)
    except NotText:
        if path is None or not path.suffix or find_spec("mne") is None:
            raise
        try:  # MNE recognises many more formats by their extensions
            parts = _only(signals_at(path, options.channels))
        except ValueError:
            raise NotText from None
    return _chosen(parts, options, log)


def _only(frames: list[pd.DataFrame]) -> Parts:
    return {"1": ("the only one", lambda: frames)}


def _chosen(parts: Parts, options: ReadOptions, log: Log) -> list[Table]:
    """Read the tables that `options.table` names. It may be omitted if there is only one."""
    found = listed((f"{name!r} ({size})" for name, (size, _) in parts.items()), quote=False)
    if len(parts) > 1 and not options.table:
        raise DataError(
            f"it holds {len(parts)} tables, {found}: choose one, as with ",
            Remedy("table", next(iter(parts))),
            ", or take each as a trial with ",
            Remedy("table", "all"),
        )
    names = {str(number): name for number, name in enumerate(parts, start=1)}
    names |= {name: name for name in parts}
    takes_all = not options.table or (list(options.table) == ["all"] and "all" not in parts)
    wanted = list(parts) if takes_all else options.table
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(f"it has no table {unknown[0]!r}, only {found}")
    wanted = list(dict.fromkeys(names[name] for name in wanted))
    if others := [name for name in parts if name not in wanted]:
        log.note(f"other tables are left out: {listed(others)}")
    tables = (table for name in wanted for table in parts[name][1]())
    return [one if isinstance(one, Table) else Table.of(one, options.transpose) for one in tables]


def _content(source: Source) -> bytes | str:
    if source == "-":
        return _all_of(getattr(sys.stdin, "buffer", sys.stdin))
    if not isinstance(source, str | os.PathLike):
        return _all_of(source)
    check_unpacked(Path(source).stat().st_size)
    with Path(source).open("rb") as file:
        return _all_of(file)


def _all_of(stream: Any) -> bytes | str:
    """Read a stream to its end, or refuse it as soon as it exceeds the memory limit."""
    chunks, size = [stream.read(_CHUNK)], 0
    while chunks[-1]:
        check_unpacked(size := size + len(chunks[-1]))
        chunks.append(stream.read(_CHUNK))
    whole: bytes | str = chunks[-1].join(chunks)
    return whole


def _parts(data: bytes | str, options: ReadOptions, log: Log) -> Parts:
    if isinstance(data, str):
        return _text_parts(data, options, log)
    for magic, module in _COMPRESSED.items():
        if re.match(magic, data):
            with reading("a compressed file"), module.open(io.BytesIO(data)) as file:
                data = cast(bytes, _all_of(file))
    for suffix in (name for name, magic in _SIGNALS.items() if re.match(magic, data)):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, f"recording_raw.{suffix}")).write_bytes(data)
            return _only(signals_at(path, options.channels))
    if data.startswith(b"PK\x03\x04"):
        return _archive_parts(data, options, log)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return _sheet_parts(data, "xlrd", options, log)
    if data.startswith(b"PAR1"):
        return _only([_parquet_frame(data)])
    if re.match(rb"<stata_dta>|[\x69\x6c\x6e\x6f\x71-\x73][\x01\x02]\x01\x00", data):
        return _only([stata_table(data)])
    if re.match(rb"\$FL[23]@\(#\)", data):
        return _only([spss_table(data)])
    if data.startswith(b"\x93NUMPY"):
        return array_parts(numpy_variables(data), 0, options, log)
    if is_matlab(data):
        with reading("a MATLAB file"):
            variables = matlab_variables(data)
        return array_parts(variables, -1, options, log)
    if re.match(rb"CDF[\x01\x02]", data) or (
        data.startswith(_HDF5) and (b"_NCProperties" in data or b"_Netcdf4Dimid" in data)
    ):
        return netcdf_tables(data)
    if data.startswith(_HDF5):
        with reading("an HDF5 file"):
            variables = hdf5_variables(data, matlab=False)
        return array_parts(variables, 0, options, log)
    if re.match(rb"(\xef\xbb\xbf)?Brain ?Vision[ -~]* (Header|Marker) File", data):
        raise ValueError("it is a BrainVision file with no samples: give the path of the .vhdr")
    return _text_parts(decoded(data, options.encoding, log), options, log)


def _text_parts(text: str, options: ReadOptions, log: Log) -> Parts:
    if not text or text.isspace():
        raise ValueError("it is empty")
    if is_json(text):
        return json_tables(text)
    check_text(text)
    lines = from_text(text, options.separator, options.skip)
    if not (blocks := blocks_in(lines, options)):
        raise ValueError("too few samples: no line has numbers")
    return {str(n): as_part(lines, block, options, log) for n, block in enumerate(blocks, start=1)}


def _archive_parts(data: bytes, options: ReadOptions, log: Log) -> Parts:
    with reading("a zip, Excel or .npz file"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_unpacked(sum(member.file_size for member in archive.infolist()))
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    if "xl/workbook.xml" in names:
        for name in (name for name in names if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name)):
            with reading("an Excel file"):
                check_sheet(archive.read(name))
        return _sheet_parts(data, "openpyxl", options, log)
    if all(name.endswith(".npy") for name in names):
        return array_parts(numpy_variables(data), 0, options, log)
    if len(files := [name for name in names if not name.endswith("/")]) != 1:
        raise ValueError(
            f"it is an archive of {listed(files, most=4)}: unpack it, or if it is a spreadsheet, "
            "save it as .xlsx or CSV"
        )
    with reading("a zip file"):
        content = archive.read(files[0])
    return _text_parts(decoded(content, options.encoding, log), options, log)


def _sheet_parts(data: bytes, engine: Any, options: ReadOptions, log: Log) -> Parts:
    required(engine, "Excel", "excel")
    with reading("an Excel file"):
        sheets = pd.read_excel(
            io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine=engine
        )
    found = []
    for name, sheet in sheets.items():
        lines = from_rows(sheet.to_numpy().tolist(), "row")
        blocks = blocks_in(lines, options) if len(sheet) >= (options.header or 0) else []
        for number, block in enumerate(blocks, start=1):
            label = f"{name}:{number}" if len(blocks) > 1 else str(name)
            found.append((name, label, lines, block))
    if not found:
        raise ValueError("too few samples: no sheet has numbers")
    tables = [entry for entry in found if entry[3].is_table] or found
    if unused := [name for name in sheets if name not in [entry[0] for entry in tables]]:
        log.note(f"sheets with no table are left out: {listed(unused)}")
    return {label: as_part(lines, block, options, log) for _, label, lines, block in tables}


def _parquet_frame(data: bytes) -> pd.DataFrame:
    parquet = required("pyarrow.parquet", "Parquet", "parquet")
    with reading("a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(data))
        check_cells(1.5 * file.metadata.num_rows * file.metadata.num_columns)
        frame: pd.DataFrame = file.read().to_pandas()
    return frame

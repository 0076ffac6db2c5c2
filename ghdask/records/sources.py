"""Opening one loss file or several, and reading them as one table.

A file may be text, a workbook or Parquet, plain or inside gzip, bzip2, xz, zip or tar; its content decides which, not
its name. In Python it may also be a DataFrame.
"""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from ghdask.errors import InputError, Problem, Problems, about, needs_extra
from ghdask.job.schema import LossFile
from ghdask.names import name_key
from ghdask.notes import Note, info, warning
from ghdask.records.columns import Columns, collect
from ghdask.records.text_files import read_text
from ghdask.records.workbooks import WORKBOOK_MARKS, ZIP_MARK, read_workbook

LARGEST_UNPACKED = 2**31
_UNSUPPORTED = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf\x27\x1c": "7-Zip", b"Rar!\x1a\x07": "RAR"}
# A workbook is a zip file too, and has one of these.
_WORKBOOK_PARTS = {"[content_types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}
# zipfile raises RuntimeError for a password or an unknown method.
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
# As in .tar.gz, or a zipped .csv.gz.
_MOST_LAYERS = 3


def _read_all(stream: io.BufferedIOBase | zipfile.ZipExtFile) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(2**24):
        content.write(piece)
        if content.tell() > LARGEST_UNPACKED:
            raise InputError(f"the file unpacks to over {LARGEST_UNPACKED:,} bytes; unpack it first")
    return content.getvalue()


def _only_file(names: list[str]) -> str:
    """macOS adds hidden files to an archive, which do not count."""
    files = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(files) != 1:
        raise InputError(f"the archive holds {len(files)} files ({', '.join(files[:5])}); unpack it, and name one")
    return files[0]


def _unzipped(content: bytes) -> bytes | None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if _WORKBOOK_PARTS & {name.lower() for name in names}:
            return None
        with archive.open(_only_file(names)) as stream:
            assert isinstance(stream, zipfile.ZipExtFile)
            return _read_all(stream)


def _untarred(content: bytes) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        member = archive.getmember(_only_file([member.name for member in archive if member.isfile()]))
    return content[member.offset_data : member.offset_data + member.size]


def _inner(content: bytes) -> bytes | None:
    """What is inside one layer of packing, or None if there is no such layer."""
    if content.startswith(b"\x1f\x8b"):
        return _read_all(gzip.GzipFile(fileobj=io.BytesIO(content)))
    if re.match(rb"BZh[1-9]1AY&SY", content):
        return _read_all(bz2.BZ2File(io.BytesIO(content)))
    if content.startswith(b"\xfd7zXZ\x00"):
        return _read_all(lzma.LZMAFile(io.BytesIO(content)))
    if content.startswith(ZIP_MARK):
        return _unzipped(content)
    if content[257:263] == b"ustar\x00" or content[257:265] == b"ustar  \x00":
        return _untarred(content)
    for mark, name in _UNSUPPORTED.items():
        if content.startswith(mark):
            raise InputError(f"the file is packed with {name}; unpack it, or use gzip, bzip2, xz or zip")
    return None


def unpacked(content: bytes) -> bytes:
    for _ in range(_MOST_LAYERS + 1):
        try:
            inner = _inner(content)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"the file is damaged or locked ({error}); save or copy it again") from None
        if inner is None:
            return content
        content = inner
    raise InputError("the file is an archive within archives; unpack it first")


def _read_frame(frame: Any, wanted: Sequence[str]) -> Columns:
    index_columns = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if index_columns:
        frame = frame.reset_index(index_columns)
    cells = frame.astype(object).where(frame.notna(), None)
    # A row that is all missing is a missing amount here. An extra entry keeps it from passing as empty.
    rows = ((*row, "row") for row in cells.itertuples(index=False, name=None))
    filled = frame.notna().sum(axis=1).tolist()
    return collect(list(frame.columns), enumerate(rows, start=1), wanted, "row", filled)


def _read_parquet(content: bytes, wanted: Sequence[str]) -> Columns:
    with needs_extra("parquet", "a Parquet file"):
        import pyarrow.parquet

    try:
        # By default one null makes floats of a column of integers, which merges long identifiers.
        frame = pyarrow.parquet.read_table(pyarrow.BufferReader(content)).to_pandas(integer_object_nulls=True)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"the Parquet file is damaged ({error}); write it again") from None
    return _read_frame(frame, wanted)


def read_columns(
    file: Any, wanted: Sequence[str], sheet: str | None = None, encoding: str | None = None
) -> tuple[Columns, str]:
    """The columns, and the SHA-256 of what they were read from."""
    if hasattr(file, "itertuples"):
        table = _read_frame(file, wanted)
        return table, hashlib.sha256(repr(table.values).encode()).hexdigest()
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"file is {file!r}; give a path, or in Python a DataFrame")
    try:
        stored = Path(file).read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {file}: {error.strerror}; check the path, which is relative to the job"
        ) from None
    content = unpacked(stored)
    if content.startswith(WORKBOOK_MARKS):
        table = read_workbook(content, wanted, sheet)
    elif sheet is not None:
        raise InputError(f"{file} is not a workbook; remove `sheet`")
    elif content.startswith(b"PAR1"):
        table = _read_parquet(content, wanted)
    else:
        table = read_text(content, wanted, encoding)
    return table, hashlib.sha256(stored).hexdigest()


T = TypeVar("T")


def _matches(file: Any) -> list[Any]:
    """A file that exists is never taken for a pattern, and only * and ? are wild."""
    if not isinstance(file, str | os.PathLike) or Path(file).exists() or not {"*", "?"} & set(str(file)):
        return [file]
    root = Path(Path(file).anchor)
    pattern = str(Path(file).relative_to(root)).replace("[", "[[]")
    found = sorted(path for path in root.glob(pattern) if path.is_file())
    if not found:
        raise InputError(f"no file matches {file}; check the pattern, which is relative to the job")
    return found


def _names(files: Sequence[Any]) -> list[str]:
    paths = [str(file) if isinstance(file, str | os.PathLike) else f"table {i + 1}" for i, file in enumerate(files)]
    short = [Path(path).name for path in paths]
    return short if len(set(short)) == len(short) else paths


@dataclass(frozen=True)
class Files:
    names: list[str]
    tables: list[Columns]
    digests: list[str]

    @classmethod
    def read(cls, source: LossFile, wanted: Sequence[str]) -> "Files":
        listed = source.file if isinstance(source.file, list | tuple) else [source.file]
        files = [match for file in listed for match in _matches(file)]
        if not files:
            raise InputError("file is an empty list; name the loss files")
        names = _names(files)
        tables: list[Columns] = []
        digests: list[str] = []
        problems = Problems()
        for name, file in zip(names, files, strict=True):
            with problems.gathering(), about(name) if len(files) > 1 else nullcontext():
                table, digest = read_columns(file, wanted, source.sheet, source.encoding)
                tables.append(table)
                digests.append(digest)
        problems.refuse()
        for number, (name, digest) in enumerate(zip(names, digests, strict=True)):
            if digest in digests[:number] and source.duplicates != "drop":
                twin = names[digests.index(digest)]
                raise InputError(f"{name} and {twin} are the same, so their losses would count twice; list one")
        return cls(names, tables, digests)

    @property
    def sha256(self) -> str:
        """Of the one file; or of all the files' own, in any order."""
        if len(self.digests) == 1:
            return self.digests[0]
        return hashlib.sha256("".join(sorted(self.digests)).encode()).hexdigest()

    def each(self, read: Callable[[Columns], T]) -> list[T]:
        """Formats are decided file by file, since each may come from another program."""
        results = []
        for name, table in zip(self.names, self.tables, strict=True):
            with about(name) if len(self.tables) > 1 else nullcontext():
                results.append(read(table))
        return results

    def _joined_columns(self, by_file: list[dict[str, list[Any]]]) -> dict[str, list[Any]]:
        """Columns that only some of the files may have. They are blank in the others' rows."""
        spellings = {name_key(name): name for columns in by_file for name in columns}
        whole: dict[str, list[Any]] = {name: [] for name in spellings.values()}
        for table, columns in zip(self.tables, by_file, strict=True):
            own = {name_key(name): entries for name, entries in columns.items()}
            for name, entries in whole.items():
                entries += own.get(name_key(name)) or [None] * len(table.numbers)
        return whole

    def joined(self) -> Columns:
        if len(self.tables) == 1:
            return self.tables[0]
        whole = Columns(headings=list(dict.fromkeys(chain.from_iterable(table.headings for table in self.tables))))
        whole.values = {name: [] for name in self.tables[0].values}
        whole.currencies = self._joined_columns([table.currencies for table in self.tables])
        whole.unused = self._joined_columns([table.unused for table in self.tables])
        for name, table in zip(self.names, self.tables, strict=True):
            whole.files.append((len(whole.numbers), name, table.unit))
            whole.numbers += table.numbers
            whole.digests += table.digests or [0] * len(table.numbers)
            for column, entries in whole.values.items():
                entries += table.values[column]
        return whole

    def problems(self) -> list[Problem]:
        if len(self.tables) == 1:
            return self.tables[0].problems
        by_file = zip(self.names, self.tables, strict=True)
        return [problem.about(name) for name, table in by_file for problem in table.problems]

    def notes(self) -> list[Note]:
        if len(self.tables) == 1:
            return self.tables[0].notes
        notes = [info("several-files", f"{len(self.names)} files were read as one: {', '.join(self.names)}")]
        first_headings = {name_key(heading) for heading in self.tables[0].headings}
        for name, table in zip(self.names, self.tables, strict=True):
            notes += [note.about(name) for note in table.notes]
            if different := sorted((first_headings ^ {name_key(heading) for heading in table.headings}) - {""}):
                text = (
                    f"{name} and {self.names[0]} differ in columns that the job does not use ({', '.join(different)}); "
                    "check that they are the same kind of record"
                )
                notes.append(warning("columns-differ", text))
        return notes

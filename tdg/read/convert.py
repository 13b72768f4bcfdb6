"""Text files as Parquet."""

from collections.abc import Sequence

import pyarrow as pa
from pyarrow import csv

from tdg.data.source import Source
from tdg.read.options import ReadOptions
from tdg.read.parquet import open_parquet
from tdg.read.paths import File, Format, find
from tdg.read.write import write_table
from tdg.store import files


def convert(
    file: File,
    kind: Format,
    options: ReadOptions,
    groups: Sequence[str],
    labels: Sequence[str],
    folder: str,
) -> Source:
    types = dict.fromkeys([*groups, *labels], pa.string())
    table = csv.read_csv(file.open(), convert_options=csv.ConvertOptions(column_types=types))
    uri = files.join(folder, f"{files.file_digest(file.uri)}.parquet")
    write_table(uri, table.schema, table.to_batches())
    return open_parquet(uri, find(uri)[0])

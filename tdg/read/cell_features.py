"""A file of the features of levels or cells."""

from collections.abc import Sequence

from tdg.errors import InputError
from tdg.read.options import ReadOptions
from tdg.read.table import open_table
from tdg.system import files
from tdg.table.source import Source


def open_cell_features(
    uri: str, labels: Sequence[str], options: ReadOptions, folder: str
) -> Source:
    """The table at `uri`, whose columns `labels` stay labels. It is converted in `folder`.

    The `options` describe the data's file. Its `missing` holds here too, and its delimiter,
    decimal mark and encoding if this file cannot be read without them.
    """
    always, folder = options.model_dump(include={"missing"}), files.absolute(folder)
    dialect = options.model_dump(include={"delimiter", "decimal", "encoding"}, exclude_none=True)
    try:
        return open_table(uri, ReadOptions(**always), labels=labels, folder=folder)
    except InputError:
        if not dialect:
            raise
    return open_table(uri, ReadOptions(**always | dialect), labels=labels, folder=folder)
